import { createHash } from 'node:crypto';
import { lstatSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import type { Client } from 'pg';
import type { Random } from '../../chaos/random';
import type { Site } from '../../support/pgtide';
import { folderIn } from '../../support/recovery';

/** Random changes of every kind that leaves a trace in the files, the same for the same seed. */
export class Workload {
  private tables: string[] = [];
  private databases: string[] = [];
  private readonly open: Client[] = [];
  private made = 0;

  constructor(
    private readonly site: Site,
    private readonly random: Random,
  ) {}

  async setUp(): Promise<void> {
    await this.sql(`create tablespace space location '${folderIn(this.site, 'space')}'`);
    await this.sql('create table slow (id serial, note text); create unlogged table cache (id int)');
    await this.sql('create table still as select n, md5(n::text) from generate_series(1, 100000) n');
    await this.sql('vacuum freeze still');
    if (this.site.server.major >= 15) {
      const client = await this.site.server.connect();
      await client.query('set allow_in_place_tablespaces = on');
      await client.query(`create tablespace inside location ''`);
      await client.query('alter system set allow_in_place_tablespaces = on');
      await client.query('alter table still set tablespace inside');
      await client.end();
    }
    for (let count = 0; count < 4; count++) await this.create();
  }

  async run(count: number): Promise<void> {
    for (; count > 0; count--) await this.change();
    await this.sql('select count(*) from slow');
  }

  /** Its rows lie on pages of their own, which nothing but a reader's hint bits changes later. */
  async beginLongTransaction(): Promise<void> {
    const client = await this.site.server.connect();
    await client.query(`begin; insert into slow (note) select repeat('x', 200) from generate_series(1, 200)`);
    this.open.push(client);
  }

  async endLongTransactions(): Promise<void> {
    for (const [index, client] of this.open.splice(0).entries()) {
      await client.query(index === 1 ? 'rollback' : 'commit').catch(() => undefined);
      await client.end();
    }
    await this.sql('select count(*) from slow');
  }

  /** After a recovery or a rollback. */
  async catchUp(): Promise<void> {
    const names = async (sql: string) => (await this.sql(`${sql} order by 1`)).map(({ name }) => name);
    this.tables = await names(`select tablename as name from pg_tables where tablename ~ '^t\\d'`);
    this.databases = await names(`select datname as name from pg_database where datname ~ '^d\\d'`);
  }

  private sql(text: string) {
    return this.site.server.query(text);
  }

  private async create(): Promise<void> {
    const name = `t${++this.made}`;
    const index = ['btree (n)', 'hash (n)', 'brin (n)', 'gin ((array[n]))', 'spgist (note)', 'gist (point(n, n))'][
      this.made % 6
    ];
    await this.sql(
      `create table ${name} (n int, note text) with (fillfactor = 80) ${this.random.below(3) ? '' : 'tablespace space'};
       create index on ${name} using ${index}; ${this.insert(name, 3000)}`,
    );
    this.tables.push(name);
  }

  private insert(table: string, most: number): string {
    return `insert into ${table} select n, md5(n::text) from generate_series(1, ${200 + this.random.below(most)}) n`;
  }

  private async change(): Promise<unknown> {
    const table = this.tables[this.random.below(this.tables.length)];
    const some = `n % ${50 + this.random.below(900)} = ${this.random.below(50)}`;
    const statements = [
      [this.insert(table, 1000)],
      [`update ${table} set note = md5(note) where ${some}`],
      [`update ${table} set n = n + 1 where ${some}`],
      [`delete from ${table} where ${some}`],
      [`begin; ${this.insert(table, 500)}; rollback`],
      [`select count(*) from (select from ${table} where ${some} for update) locked`],
      [`vacuum ${this.random.below(2) ? 'freeze' : 'analyze'} ${table}`],
      [`delete from ${table} where n > 150`, `vacuum ${table}`, this.insert(table, 2000)],
      [['vacuum full', 'reindex table'][this.random.below(2)] + ` ${table}`],
      [`truncate ${table}`, this.insert(table, 2000)],
      [`alter table ${table} set tablespace ${this.random.below(2) ? 'space' : 'pg_default'}`],
      [`alter table ${table} set unlogged`, `alter table ${table} set logged`],
      [`insert into cache values (${this.random.below(1000)})`, 'checkpoint'],
    ];
    const choice = this.random.below(statements.length + 3);
    for (const statement of statements[choice] ?? []) await this.sql(statement);
    if (choice === statements.length) await this.create();
    if (choice === statements.length + 1 && this.tables.length > 2) {
      this.tables = this.tables.filter((other) => other !== table);
      await this.sql(`drop table ${table}`);
    }
    if (choice !== statements.length + 2) return;
    const [database] = this.databases;
    if (database && this.random.below(2)) return this.sql(`drop database ${this.databases.shift()}`);
    if (database)
      return this.sql(`alter database ${database} set tablespace ${this.random.below(2) ? 'space' : 'pg_default'}`);
    this.databases.push(`d${++this.made}`);
    return this.sql(`create database d${this.made} ${this.site.server.major >= 15 ? 'strategy file_copy' : ''}`);
  }
}

/** A digest of each file, folder and link of a data directory and its tablespaces that `wanted` accepts. */
export function filesOf(pgdata: string, wanted: (path: string) => boolean, folder = ''): Record<string, string> {
  const found: Record<string, string> = {};
  for (const name of readdirSync(join(pgdata, folder))) {
    const [path, full] = [folder + name, join(pgdata, folder, name)];
    // A copy keeps its tablespaces in a folder of that name, and they are reached through their links.
    if (name.startsWith('pgtide') || path === 'tablespaces') continue;
    const status = lstatSync(full);
    if (!status.isFile()) Object.assign(found, filesOf(pgdata, wanted, `${path}/`));
    if (!wanted(path)) continue;
    found[path] = status.isFile()
      ? createHash('md5').update(readFileSync(full)).digest('hex')
      : status.isSymbolicLink()
        ? readlinkSync(full)
        : 'folder';
  }
  return found;
}

/** The main forks and visibility maps of users' relations, which no idle server writes to. */
export function isUserData(path: string): boolean {
  return Number(/\/\d+\/(\d+)(_vm)?$/.exec(path)?.[1]) >= 16384;
}
