import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { likeliestIncident } from '../../src/changes/incidents';
import { markRoutine, placeChanges } from '../../src/changes/listed';
import type { Change, ChangeSource } from '../../src/changes/types';
import type { BackupFiles } from '../../src/postgres/catalog/backup-files';
import { parseLsn } from '../../src/postgres/lsn';
import { lineageOf } from '../../src/postgres/timeline-history';
import { versionOf } from '../../src/postgres/versions';
import { UNWATCHED } from '../../src/system/job-control';
import { Pool } from '../../src/system/pool';
import { readWal } from '../postgres/wal/support';
import type { TestServer } from '../support/postgres';

let pool: Pool;
beforeAll(() => void (pool = new Pool(2)));
afterAll(() => pool.close());

function copyInto(files: Map<string, Buffer>, pgdata: string, path: string) {
  try {
    if (!statSync(join(pgdata, path)).isDirectory()) files.set(path, readFileSync(join(pgdata, path)));
    else for (const name of readdirSync(join(pgdata, path))) copyInto(files, pgdata, `${path}/${name}`);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
  }
}

/** A base backup in memory. `meanwhile` runs after it has started, before its files are copied. */
export async function takeBackup(server: TestServer, meanwhile?: () => Promise<unknown>): Promise<BackupFiles> {
  const { startBackup, stopBackup } = versionOf(server.major).sql;
  const client = await server.connect();
  const startLsn = parseLsn((await client.query(`select ${startBackup} as lsn`, ['test'])).rows[0].lsn);
  await meanwhile?.();
  const files = new Map<string, Buffer>();
  for (const folder of ['global', 'base', 'pg_tblspc', 'pg_xact', 'pg_clog']) copyInto(files, server.pgdata, folder);
  if (server.major >= 10) await client.query(`select ${stopBackup}`);
  await client.end();
  return { startLsn, files: [...files.keys()], read: async (path) => files.get(path) ?? null };
}

/** Everything that the server has written so far. */
export async function sourceOf(server: TestServer, backup: BackupFiles): Promise<ChangeSource> {
  await server.switchWal();
  const { format, segments } = readWal(server);
  const load = async (segment: number) => segments.get(segment)!;
  return { format, backup, lastSegment: Math.max(...segments.keys()), lastIsOpen: true, load, pool, job: UNWATCHED };
}

/** Commits `sql` as one transaction, and gives its xid. */
export async function commit(server: TestServer, sql: string, database?: string): Promise<number> {
  const client = await server.connect(database);
  const results = [await client.query(`begin; ${sql}; select txid_current() as xid; commit`)].flat();
  await client.end();
  return Number(results.at(-2)!.rows[0].xid);
}

export const filled = (name: string, rows = 1000) =>
  `create table ${name} (id int primary key, v text); insert into ${name} select n, 'v' from generate_series(1, ${rows}) n`;

/** The changes as a cluster with one timeline and no undo lists them. */
export function listed(changes: Change[], earlier: Change[] = []) {
  const place = (some: Change[]) => placeChanges(some, lineageOf(1, []), lineageOf(1, []), []);
  return markRoutine(place(changes), place(earlier), []).changes;
}

export const likeliestOf = (changes: Change[]) => likeliestIncident(listed(changes))?.worst;
