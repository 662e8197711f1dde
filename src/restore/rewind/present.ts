// What a data directory holds now, seen against a backup's folders.
import { lstatSync, readdirSync, type Stats } from 'node:fs';
import { lstat, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate as breathe } from 'node:timers/promises';
import { hasCode, type PgtideError, refused } from '../../errors';
import { findControl } from '../../postgres/control';
import { isClusterData, WAL_FOLDERS } from '../../postgres/data-files';
import { isSegmentName } from '../../postgres/lsn';
import { isReserved, tablespaceLink } from '../../repository/backup-format/paths';
import type { FileStatus } from '../../repository/backup-format/stamps';
import type { Tablespace } from '../../repository/backups';
import { isMountPoint, realPlace } from '../../system/disk';
import { namesIn, unlessAbsent } from '../../system/files';
import { printable } from '../../text/format';
import { walFolderOf } from '../files/unarchived-wal';
import { notOurs } from '../in-place/file-rights';
import type { Journal } from '../journal';

export interface PresentFile extends FileStatus {
  isShared: boolean;
  isOurs: boolean;
}

export interface Present {
  /** The backup's folders and tablespace links that are there. */
  folders: Set<string>;
  /** The plain files in those folders. */
  files: Map<string, PresentFile>;
  /** All else in them. */
  others: string[];
  /** The names in the data directory that are not PostgreSQL's data. */
  foreign: string[];
}

export function cannotRewind(pgdata: string, why: string): PgtideError {
  return refused(
    `${pgdata} cannot be rewound: ${why}.`,
    'Run the restore without --rewind. It sets the old data aside, and trusts none of it.',
  );
}

/** Whether a tablespace's link and its folder are both in their places, both gone, or neither. */
export async function standingOf(
  pgdata: string,
  { oid, folder }: Tablespace,
  location: string,
): Promise<'there' | 'gone' | 'otherwise'> {
  const link = join(pgdata, tablespaceLink(oid));
  const [linked, held] = await Promise.all([link, join(location, folder)].map((path) => unlessAbsent(lstat(path))));
  if (!linked && !held) return 'gone';
  const isThere =
    linked?.isSymbolicLink() &&
    held?.isDirectory() &&
    (await unlessAbsent(realpath(link))) === (await realPlace(location));
  return isThere ? 'there' : 'otherwise';
}

/** Throws unless the data directory holds a whole cluster, laid out as the backup will be. */
export async function requireRewindable(journal: Journal): Promise<void> {
  const { pgdata, plan, tablespaces } = journal;
  const control = await findControl(pgdata);
  if (!control) throw cannotRewind(pgdata, 'its PG_VERSION or pg_control is missing or damaged');
  if (control.system.systemId !== plan.system.systemId)
    throw cannotRewind(pgdata, 'it holds another cluster than the backup');
  if (!(await namesIn(walFolderOf(journal))).some(isSegmentName)) throw cannotRewind(pgdata, 'its WAL is missing');
  for (const space of plan.backup.tablespaces) {
    const location = tablespaces[space.oid] ?? '/';
    if ((await standingOf(pgdata, space, location)) === 'otherwise')
      throw cannotRewind(pgdata, `tablespace ${space.oid} is not in ${location}`);
  }
  const real = await realpath(pgdata);
  for (const name of (await namesIn(real)).filter((name) => isClusterData(name) && !WAL_FOLDERS.includes(name))) {
    const isFolder = (await unlessAbsent(lstat(join(real, name))))?.isDirectory();
    if (isFolder && (await isMountPoint(join(real, name)))) throw onOwnDisk(join(pgdata, name));
  }
}

function onOwnDisk(path: string): PgtideError {
  return refused(
    `${printable(path)} is a mount point, so a rewind cannot set its files aside.`,
    'Use --delta, or recover a copy with --to.',
  );
}

function namesNow(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return [];
    throw error;
  }
}

/** `wanted` are the backup's folders, and `spaces` those of its tablespaces that are in their places. The server may be running. */
export async function listPresent(
  pgdata: string,
  wanted: Set<string>,
  spaces: Tablespace[],
  signal: AbortSignal,
): Promise<Present> {
  const present: Present = { folders: new Set(), files: new Map(), others: [], foreign: [] };
  const roots = new Map(spaces.map(({ oid, folder }) => [tablespaceLink(oid), folder]));
  const user = process.getuid?.();
  const enter = async (folder: string, own: Stats): Promise<void> => {
    if (own.uid !== user) throw notOurs(join(pgdata, folder), 'overwrite');
    present.folders.add(folder);
    for (const name of namesNow(`${pgdata}/${folder}`)) {
      const path = folder === '' ? name : `${folder}/${name}`;
      if (isReserved(folder, name) || WAL_FOLDERS.includes(path)) continue;
      if (present.files.size % 2000 === 1999) await breathe(undefined, { signal });
      const status = lstatSync(`${pgdata}/${path}`, { throwIfNoEntry: false });
      if (folder === '' && !isClusterData(name)) present.foreign.push(name);
      else if (status?.isFile()) {
        const { size, ino: inode, mtimeMs, ctimeMs, nlink, uid } = status;
        present.files.set(path, { size, inode, mtimeMs, ctimeMs, isShared: nlink > 1, isOurs: uid === user });
      } else if (status?.isDirectory() && status.dev !== own.dev) throw onOwnDisk(join(pgdata, path));
      else if (status?.isDirectory() && wanted.has(path)) await enter(path, status);
      else if (status && roots.has(path)) {
        present.folders.add(path);
        await enter(`${path}/${roots.get(path)}`, lstatSync(`${pgdata}/${path}/${roots.get(path)}`));
      } else if (status) present.others.push(path);
    }
  };
  await enter('', lstatSync(`${pgdata}/`));
  return present;
}
