import { createHash } from 'node:crypto';
import { closeSync, fsync, lstatSync, openSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { promisify } from 'node:util';
import { folderOf } from '../../postgres/data-files';
import { mapLimited } from '../../system/async';
import { unlessAbsent } from '../../system/files';
import { unwritable } from './unwritable';

const syncDescriptor = promisify(fsync);

/** Unlike `syncPath`, takes one turn in libuv's threads instead of three, which tells with thousands of files. */
export async function syncFile(path: string): Promise<void> {
  try {
    const fd = openSync(path, 'r');
    await syncDescriptor(fd).finally(() => closeSync(fd));
  } catch (error) {
    throw unwritable(error, path);
  }
}

/** Syncs files, and the folders that name them. */
export async function syncFiles(pgdata: string, paths: string[]): Promise<void> {
  await mapLimited([...paths, ...new Set(paths.map(folderOf))], 3, (path) => syncFile(`${pgdata}/${path}`));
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
export function writeNote(note: string, pgdata: string, paths: string[]): Promise<void> {
  return writeFile(note, fingerprint(pgdata, paths), { mode: 0o600 });
}

/** True if the note is there, and nothing has touched the files since. */
export async function noteHolds(note: string, pgdata: string, paths: string[]): Promise<boolean> {
  const noted = await unlessAbsent(readFile(note, 'utf8'));
  return noted !== null && noted === fingerprint(pgdata, paths);
}
