import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { TestServer } from '../support/postgres';

export interface Table {
  columns: string;
  unlogged: boolean;
  rows: number;
  hash: string | null;
}

/** All that is compared of a recovered cluster. */
export interface Snapshot {
  /** By name: its OID and its tablespace. */
  databases: Record<string, string>;
  /** By `database.table`. */
  tables: Record<string, Table>;
  /** What could not be read, and why. */
  unreadable: Record<string, string>;
  prepared: string[];
  /** Each database folder, as `tablespace/OID`. */
  folders: string[];
}

const DATABASES = `select datname, d.oid, spcname, datallowconn
  from pg_database d join pg_tablespace t on t.oid = dattablespace order by 1`;

const TABLES = `select relname, relpersistence = 'u' as unlogged,
    (select string_agg(attname || ' ' || atttypid::regtype, ', ' order by attnum)
     from pg_attribute where attrelid = c.oid and attnum > 0) as columns
  from pg_class c where relkind = 'r' and relnamespace = 'public'::regnamespace order by 1`;

async function foldersOf(server: TestServer): Promise<string[]> {
  const spaces = await server.query(`select oid, spcname from pg_tablespace where spcname <> 'pg_global' order by 2`);
  return spaces.flatMap(({ oid, spcname }) => {
    const link = join(server.pgdata, 'pg_tblspc', String(oid));
    const parents = existsSync(link)
      ? readdirSync(link).map((name) => join(link, name))
      : [join(server.pgdata, 'base')];
    const oids = parents.flatMap((parent) => readdirSync(parent)).filter((name) => /^\d+$/.test(name));
    return oids.map((name) => `${spcname}/${name}`);
  });
}

async function readTables(server: TestServer, database: string, into: Snapshot['tables']): Promise<void> {
  const client = await server.connect(database);
  try {
    for (const { relname, columns, unlogged } of (await client.query(TABLES)).rows) {
      const { rows } = await client.query(
        `select count(*)::int as rows, md5(string_agg(hash, '' order by hash)) as hash
         from (select md5(t::text) as hash from ${relname} t) hashes`,
      );
      into[`${database}.${relname}`] = { columns, unlogged, ...rows[0] };
    }
  } finally {
    await client.end();
  }
}

/** Commits what is prepared, which frees its locks and brings its rows into view. `undecided` ones are rolled back. */
export async function takeSnapshot(server: TestServer, undecided: string[]): Promise<Snapshot> {
  const folders = await foldersOf(server);
  const snapshot: Snapshot = { databases: {}, tables: {}, unreadable: {}, prepared: [], folders };
  for (const { gid, database } of await server.query('select gid, database from pg_prepared_xacts order by 1')) {
    const counts = !undecided.includes(gid);
    if (counts) snapshot.prepared.push(gid);
    await server.query(`${counts ? 'commit' : 'rollback'} prepared '${gid}'`, [], database);
  }
  for (const { datname, oid, spcname, datallowconn } of await server.query(DATABASES)) {
    snapshot.databases[datname] = `${spcname}/${oid}`;
    if (!datallowconn) continue;
    await readTables(server, datname, snapshot.tables).catch((error) => (snapshot.unreadable[datname] = error.message));
  }
  return snapshot;
}
