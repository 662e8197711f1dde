import { createHash } from 'node:crypto';
import { lstatSync } from 'node:fs';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { PgtideError } from '../../errors';
import { CONTROL_FILE } from '../../postgres/control';
import { topName } from '../../postgres/data-files';
import { checksumOf } from '../../repository/backup-format/objects';
import { modesOf, tablespaceLink } from '../../repository/backup-format/paths';
import type { BackupRecord } from '../../repository/backups';
import { movable, planBatches, withBatch } from '../../repository/read-backup/batches';
import { Contents } from '../../repository/read-backup/contents';
import { lanesFor } from '../../repository/storage/storage';
import type { Store } from '../../repository/store';
import { mapLimited } from '../../system/async';
import { unlessAbsent } from '../../system/files';
import type { JobControl } from '../../system/job-control';
import { overlapped } from '../../system/overlap';
import type { Pool } from '../../system/pool';
import type { ScratchContents } from '../request';
import { allocateFiles, type FileDestination, type KnownChanges } from './allocate';
import { makeTree, removeControlFile, removeStrays, type Tree } from './folders';
import { pathsLeftOutOf } from './left-out';
import { Syncer } from './syncer';
import { writePieces } from './tasks';
import { unwritable } from './unwritable';

/** The caller writes `pg_control` last of all, and the links here stand in for the map. */
export const NOT_RESTORED = [CONTROL_FILE, 'tablespace_map'];
const PARTS_AT_ONCE = 4;
/** Making a file takes about as long as writing this many bytes. */
const FILE_COST = 128 * 1024;

export interface RestoreOptions {
  store: Store;
  backup: BackupRecord;
  pgdata: string;
  /** Where each of the backup's tablespaces goes, by oid. */
  tablespaces: Record<number, string>;
  /** Keep the pages that are already right, and remove what the backup lacks, `pg_control` first. */
  delta: boolean;
  /** With `delta`: write just these pages. */
  known?: KnownChanges;
  /** For a partial copy. A file that it leaves out is not made at all, so it cannot pass for an empty table. */
  only?: ScratchContents;
  /** Names in the data directory that are neither written nor removed, with all that lies below them. */
  untouched?: string[];
  /** A folder of this recovery's own, for notes of finished parts. */
  scratch: string;
}

function linksOf({ backup, tablespaces }: RestoreOptions): Map<string, string> {
  return new Map(
    backup.tablespaces.map(({ oid }) => {
      const location = tablespaces[oid];
      if (location) return [tablespaceLink(oid), resolve(location)];
      throw new PgtideError('usage', `Tablespace ${oid} has no place to go.`, 'Give one with --tablespace OLD=NEW.');
    }),
  );
}

function isRestored(path: string, { untouched = [] }: RestoreOptions): boolean {
  return !NOT_RESTORED.includes(path) && !untouched.includes(topName(path));
}

async function layOut(options: RestoreOptions, contents: Contents): Promise<void> {
  const { pgdata, scratch, untouched } = options;
  const clears = options.delta && !options.known?.isCleared;
  const { groupAccess } = contents.manifest;
  const folders = contents.manifest.folders.filter((folder) => isRestored(folder, options));
  const tree: Tree = { pgdata: resolve(pgdata), mode: modesOf(groupAccess).folder, folders, links: linksOf(options) };
  // Every index is read, and so found sound, before anything is removed.
  const paths = clears ? (await contents.files()).map(({ path }) => path) : [];
  if (clears) await removeControlFile(pgdata);
  await makeTree(tree, clears);
  await mkdir(scratch, { recursive: true, mode: 0o700 });
  if (clears)
    await removeStrays(tree, new Set(paths.filter((path) => isRestored(path, options))), [scratch], untouched);
}

/** Changes if any of the files is removed, replaced or written to. */
function fingerprint(pgdata: string, paths: string[]): string {
  const hash = createHash('sha256');
  for (const path of paths) {
    const status = lstatSync(`${pgdata}/${path}`, { throwIfNoEntry: false });
    hash.update(`${status?.ino} ${status?.size} ${status?.ctimeMs}\n`);
  }
  return hash.digest('hex');
}

/** Notes that files are restored and synced. The note itself is not synced: losing it costs only time. */
function writeNote(note: string, pgdata: string, paths: string[]): Promise<void> {
  return writeFile(note, fingerprint(pgdata, paths), { mode: 0o600 });
}

/** True if the note is there, and nothing has touched the files since. */
async function noteHolds(note: string, pgdata: string, paths: string[]): Promise<boolean> {
  const noted = await unlessAbsent(readFile(note, 'utf8'));
  return noted !== null && noted === fingerprint(pgdata, paths);
}

async function restoreParts(options: RestoreOptions, contents: Contents, pool: Pool, job: JobControl): Promise<number> {
  const { store, backup, pgdata, delta, known, only, scratch } = options;
  const { secret, manifest } = contents;
  const isLeftOut = pathsLeftOutOf(only);
  const target: FileDestination = { pgdata, secret, groupAccess: manifest.groupAccess, delta, known };
  const syncer = new Syncer(resolve(pgdata));
  let [doneBytes, writtenBytes] = [0, 0];
  const advance = (bytes: number): void =>
    job.progress({ doing: 'Restoring files', doneBytes: (doneBytes += bytes), totalBytes: backup.databaseBytes });

  // The slowest go first, so that none is left to run alone at the end.
  const parts = manifest.parts.toSorted((a, b) => b.bytes - a.bytes + (b.files - a.files) * FILE_COST);
  await overlapped(parts, { limit: PARTS_AT_ONCE, signal: job.signal }, async (part, { handOver, signal }) => {
    // Parts run side by side, since threads that write to one file, or create files in one folder, wait for each other.
    handOver();
    const files = (await contents.index(part)).files.filter(
      ({ path }) => isRestored(path, options) && !isLeftOut(path) && (known?.pages.has(path) ?? true),
    );
    const paths = files.map(({ path }) => path);
    const note = join(
      scratch,
      `restored-${checksumOf(JSON.stringify([backup.manifest, part.name, only?.onlyDatabases]))}`,
    );
    if (await noteHolds(note, pgdata, paths)) return advance(part.bytes);

    const batches = planBatches(store, await allocateFiles(files, target, pool, signal));
    advance(batches.reduce((rest, { bytes }) => rest - bytes, part.bytes));
    await mapLimited(batches, lanesFor(store.storage, pool.size), async (batch) => {
      signal.throwIfAborted();
      await withBatch(store, batch, secret, (fetched) => pool.run(writePieces, { pgdata, fetched }, movable(fetched)));
      for (const { pieces } of batch.needs) for (const { path, length } of pieces) syncer.wrote(path, length);
      writtenBytes += batch.bytes;
      advance(batch.bytes);
    });
    await syncer.sync(paths);
    await writeNote(note, pgdata, paths);
  });
  return writtenBytes;
}

/**
 * Restores a backup's folders, tablespace links and files, all synced, but neither `pg_control` nor `tablespace_map`.
 * It leaves `pgtide/`, `pgtide-aside-*` and the WAL folder's content alone. Safe to repeat: finished parts are kept.
 */
export async function restoreFiles(
  options: RestoreOptions,
  pool: Pool,
  job: JobControl,
): Promise<{ writtenBytes: number }> {
  job.progress({ doing: 'Restoring files' });
  const contents = await Contents.open(options.store, options.backup);
  try {
    await layOut(options, contents);
    return { writtenBytes: await restoreParts(options, contents, pool, job) };
  } catch (error) {
    throw unwritable(error, options.pgdata);
  }
}
