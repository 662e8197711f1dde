import type { Client } from 'pg';
import type { Random } from '../chaos/random';
import { TABLESPACES } from './primary';

/** Tables that no other transaction, open or prepared, has locked. */
const FREE_TABLES = `
  select relname from pg_class c
  where relkind = 'r' and relname ~ '^t[0-9]' and not exists (
    select from pg_locks
    where relation = c.oid and pid is distinct from pg_backend_pid()
      and database = (select oid from pg_database where datname = current_database()))
  order by 1`;

export type Change = 'create' | 'insert' | 'update' | 'delete' | 'truncate' | 'alter' | 'drop';

/** Random changes to tables. The catalog says which there are, so no rollback or crash needs to be modelled. */
export class Tables {
  private serial = 0;

  /** Makes the change within the session's transaction, and describes it. */
  async change(client: Client, random: Random, change: Change): Promise<string> {
    const id = ++this.serial;
    const free = (await client.query(FREE_TABLES)).rows.map(({ relname }) => relname as string);
    const [found, salt, rows] = [random.pick(free), random.below(1e9), 1 + random.below(400)];
    const isNew = change === 'create' || !found;
    const table = isNew ? `t${id}` : found;
    const insert = `insert into ${table} (id, body)
      select ${id * 1000} + n, repeat(md5((n + ${salt})::text), 1 + n % 9) from generate_series(1, ${rows}) n`;
    const some = `id % ${2 + random.below(4)} = ${random.below(2)}`;
    const alterations = [
      `alter table ${table} add column c${id} int default ${salt}`,
      `alter table ${table} rename to t${id}_renamed`,
      `alter table ${table} alter id type bigint using id + 0`,
      `create index on ${table} (body)`,
      // A database cannot move to where it already has a table, and `postgres` never moves.
      ...(client.database === 'postgres' ? [`alter table ${table} set tablespace ${random.pick(TABLESPACES)}`] : []),
    ];
    const unlogged = random.below(6) === 0 ? 'unlogged' : '';
    if (isNew) await client.query(`create ${unlogged} table ${table} (id int primary key, body text); ${insert}`);
    if (change === 'create' || (isNew && change === 'insert')) return `create ${table}`;
    const statements = {
      insert,
      update: `update ${table} set body = md5(body || ${salt}) where ${some}`,
      delete: `delete from ${table} where ${some}`,
      truncate: `truncate ${table}; ${insert}`,
      alter: random.pick(alterations),
      drop: `drop table ${table}`,
    };
    await client.query(statements[change]);
    return `${change} ${table}`;
  }

  /** A few changes of any kind, most of them to rows. */
  async mix(client: Client, random: Random): Promise<string> {
    const changes: Change[] = [
      'insert',
      'insert',
      'insert',
      'update',
      'update',
      'delete',
      'create',
      'truncate',
      'alter',
    ];
    const done = [];
    for (let left = 1 + random.below(3); left > 0; left--) {
      done.push(await this.change(client, random.fork(), random.pick(changes)));
    }
    return done.join(', ');
  }
}
