import { mkdirSync, readdirSync, realpathSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { giveToServerUser } from '../support/postgres';
import { runAsServerUser } from './launch';

const tablespacesOf = (pgdata: string) =>
  readdirSync(join(pgdata, 'pg_tblspc')).map((oid) => ({
    oid,
    location: realpathSync(join(pgdata, 'pg_tblspc', oid)),
  }));

function link(pgdata: string, oid: string, location: string): void {
  rmSync(join(pgdata, 'pg_tblspc', oid));
  symlinkSync(location, join(pgdata, 'pg_tblspc', oid));
}

/** Copies a stopped cluster and its tablespaces into a new folder, and gives the copy's data directory. */
export async function copyCluster(pgdata: string, folder: string): Promise<string> {
  const copy = join(folder, 'data');
  mkdirSync(folder);
  giveToServerUser(folder);
  await runAsServerUser('cp', '-a', pgdata, copy);
  for (const { oid, location } of tablespacesOf(pgdata)) {
    await runAsServerUser('cp', '-a', location, join(folder, oid));
    link(copy, oid, join(folder, oid));
  }
  return copy;
}

/** Moves such a copy to the paths of its original, which is deleted. Both must be stopped. */
export function replaceCluster(pgdata: string, copy: string): void {
  for (const { oid, location } of tablespacesOf(pgdata)) {
    rmSync(location, { recursive: true });
    renameSync(realpathSync(join(copy, 'pg_tblspc', oid)), location);
    link(copy, oid, location);
  }
  rmSync(pgdata, { recursive: true });
  renameSync(copy, pgdata);
}
