/* eslint-disable @typescript-eslint/no-explicit-any -- tests read JSON of any shape */
import { execFileSync } from 'node:child_process';
import type { Site } from '../support/pgtide';
import { type TestServer, toolPath } from '../support/postgres';

const USERS = `nspname !~ '^pg_|^information_schema$'`;
const RELATIONS = `pg_class c join pg_namespace n on n.oid = relnamespace and ${USERS}`;
const granted = (list: string, type: string, owner: string) =>
  `array(select item::text from unnest(coalesce(${list}, acldefault('${type}', ${owner}))) item order by 1)`;

/** Each gives one line of text for each object. The order of columns is left out. */
const schemaQueries = (major: number) => [
  `select concat_ws(' ', nspname, nspowner::regrole, ${granted('nspacl', 'n', 'nspowner')}) from pg_namespace where ${USERS}`,
  `select concat_ws(' ', c.oid::regclass, relkind, relpersistence, relowner::regrole, reloptions, relrowsecurity, relreplident,
     case relkind when 'S' then ${granted('relacl', 's', 'relowner')} else ${granted('relacl', 'r', 'relowner')} end,
     obj_description(c.oid, 'pg_class'), pg_get_indexdef(case when relkind in ('i', 'I') then c.oid end),
     pg_get_viewdef(case when relkind in ('v', 'm') then c.oid end), array(select inhparent::regclass from pg_inherits where inhrelid = c.oid)
     ${major >= 10 ? ', pg_get_expr(relpartbound, c.oid)' : ''}) from ${RELATIONS}`,
  `select concat_ws(' ', c.oid::regclass, attname, format_type(atttypid, atttypmod), attcollation, attnotnull, attstorage, attacl,
     to_jsonb(d) is null, pg_get_expr(adbin, adrelid), col_description(c.oid, attnum) ${major >= 12 ? ', attidentity, attgenerated' : ''})
   from ${RELATIONS} join pg_attribute on attrelid = c.oid and attnum > 0 and not attisdropped and relkind in ('r', 'p', 'v', 'm', 'c')
     left join pg_attrdef d on adrelid = c.oid and adnum = attnum`,
  `select concat_ws(' ', conrelid::regclass, contypid::regtype, conname, pg_get_constraintdef(k.oid))
   from pg_constraint k join pg_namespace n on n.oid = connamespace where ${USERS} and contype <> 'n'`,
  `select concat_ws(' ', p.oid::regprocedure, prosrc, proowner::regrole, ${granted('proacl', 'f', 'proowner')})
   from pg_proc p join pg_namespace n on n.oid = pronamespace where ${USERS}`,
  `select concat_ws(' ', t.oid::regtype, typtype, array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder))
   from pg_type t join pg_namespace n on n.oid = typnamespace where ${USERS}`,
  `select concat_ws(' ', pg_get_triggerdef(oid), tgenabled) from pg_trigger where not tgisinternal`,
  `select definition from pg_rules where schemaname <> 'pg_catalog'`,
  `select p::text from pg_policies p`,
  `select concat_ws(' ', oid, lomowner::regrole, ${granted('lomacl', 'L', 'lomowner')}, md5(lo_get(oid))) from pg_largeobject_metadata`,
];

/** A database's schema and rows, as its own catalogs and plain queries give them. */
export async function stateOf(server: TestServer, database: string) {
  const client = await server.connect(database);
  const lines = async (sql: string): Promise<string[]> =>
    (await client.query({ text: sql, rowMode: 'array' })).rows.flat().sort();
  try {
    await client.query('set extra_float_digits = 3');
    const schema: string[] = [];
    for (const sql of schemaQueries(server.major)) schema.push(...(await lines(sql)));
    const rows: Record<string, string[]> = {};
    for (const table of await lines(`select c.oid::regclass::text from ${RELATIONS} where relkind = 'r'`))
      rows[table] = await lines(`select to_jsonb(t.*)::text from only ${table} t`);
    return { schema, rows };
  } finally {
    await client.end();
  }
}

/** The schema as `pg_dump` writes it. */
export function dumpOf({ port }: TestServer, database: string): string {
  const text = execFileSync(
    toolPath('pg_dump')!,
    ['-s', '-h', '127.0.0.1', '-p', String(port), '-U', 'postgres', database],
    { encoding: 'utf8' },
  );
  return text.replace(/^\\(un)?restrict .*$/gm, '');
}

/** Two databases of one server. `live` has the accidents, and `twin` only what the application writes. */
export class Twins {
  constructor(readonly site: Site) {}

  /** Makes both anew. */
  async create(schema: string): Promise<void> {
    for (const name of ['live', 'twin'])
      for (const verb of ['drop database if exists', 'create database'])
        await this.site.server.query(`${verb} ${name}`);
    await this.both(schema);
  }

  async both(...statements: string[]): Promise<void> {
    for (const sql of statements) for (const name of ['live', 'twin']) await this.site.server.query(sql, [], name);
  }

  live(sql: string): Promise<any[]> {
    return this.site.server.query(sql, [], 'live');
  }

  /** Commits each text as one transaction of `live`, and gives their ids. */
  async accident(...transactions: string[]): Promise<string[]> {
    const client = await this.site.server.connect('live');
    const xids = [];
    for (const sql of transactions)
      xids.push([await client.query(`begin; ${sql}; select txid_current() as xid; commit`)].flat().at(-2)!.rows[0].xid);
    await client.end();
    return xids;
  }

  /** The report, with the exit code. */
  async undo(...args: string[]): Promise<any> {
    const { code, stdout, stderr } = await this.site.run('--json', 'undo', '--yes', ...args);
    const report = JSON.parse(stdout);
    if (report.error) throw new Error(stderr);
    return { ...report, code };
  }

  state(name = 'live') {
    return stateOf(this.site.server, name);
  }

  async expectEqual(): Promise<void> {
    expect(await this.state('live')).toEqual(await this.state('twin'));
  }
}
