import { existsSync } from 'node:fs';
import { lstat, mkdir, realpath, rename, rm, rmdir, writeFile } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { refused } from '../../errors';
import { isClusterData, topName, WAL_FOLDERS } from '../../postgres/data-files';
import { findPostmaster } from '../../postgres/server';
import type { SavedConfig } from '../../postgres/settings/saved-config';
import { isReserved } from '../../repository/backup-format/paths';
import { isMountPoint, isWithin, mayWriteTo, realPlace } from '../../system/disk';
import { namesIn, syncPath, unlessAbsent } from '../../system/files';

/**
 * The content of `from` goes to `to`, on the same file system. The folder itself stays, so it may be a mount point or
 * the target of a link, and its owner need not be able to write to its parent.
 */
export interface Move {
  from: string;
  to: string;
  /** Only names that start with this move; and these names do not. */
  only?: string;
  except?: string[];
  /** If it is there, only PostgreSQL's data moves, and these names, which hold some of it. */
  dataAnd?: string[];
  state: 'pending' | 'begun' | 'done' | 'returning';
  /** Whether anything was there to move. */
  held?: boolean;
}

export function asideName(id: string): string {
  return `pgtide-aside-${id}`;
}

function within(folder: string, id: string, only?: string): Move {
  return { from: folder, to: join(folder, asideName(id)), only, state: 'pending' };
}

/** What a move takes from a folder. `global` is first, since without `pg_control` the rest cannot be started. */
export async function entriesOf(move: Move, folder: string): Promise<string[]> {
  const stays = (name: string): boolean =>
    isReserved('', name) ||
    move.except?.includes(name) === true ||
    (move.dataAnd !== undefined && !isClusterData(name) && !move.dataAnd.includes(name));
  const names = (await namesIn(folder)).filter((name) => !stays(name) && name.startsWith(move.only ?? ''));
  return names.sort((a, b) => Number(b === 'global') - Number(a === 'global'));
}

/** The names in a data directory that hold data under a name of the administrator's: a tablespace, or the target of a link. */
export async function namesHoldingData(pgdata: string, locations: string[]): Promise<string[]> {
  const real = await realPlace(pgdata);
  const own = (await namesIn(real)).filter(isClusterData);
  const places = await Promise.all([...locations, ...own.map((name) => join(real, name))].map(realPlace));
  const inside = places.filter((place) => place !== real && isWithin(place, real));
  return [...new Set(inside.map((place) => topName(relative(real, place))))].filter((name) => !isClusterData(name));
}

/** What a recovery in place leaves as it is. */
export async function untouchedNames(pgdata: string, holdingData: string[]): Promise<string[]> {
  return (await namesIn(pgdata)).filter(
    (name) => !isReserved('', name) && !isClusterData(name) && !holdingData.includes(name),
  );
}

/**
 * The WAL folder alone, for a recovery that keeps the data files where they are. A later recovery moves a plain WAL
 * folder as a whole, so its old content waits beside it, where the journal can still find it.
 */
export async function planWalMove(pgdata: string, folder: string, id: string): Promise<Move> {
  const move = within((await unlessAbsent(realpath(folder))) ?? folder, id);
  const real = (await unlessAbsent(realpath(pgdata))) ?? pgdata;
  const plain = dirname(move.from) === real && !(await unlessAbsent(isMountPoint(move.from)));
  return plain ? { ...move, to: join(real, asideName(id)) } : move;
}

/** Other versions of PostgreSQL may share a tablespace's location. */
export function planTablespaceMoves(locations: string[], major: number, id: string): Move[] {
  return [...new Set(locations)].map((location) => within(location, id, `PG_${major}_`));
}

/** Changes nothing. `locations` are those of tablespaces; `walLink` is a WAL folder that has outlived the link to it. */
export async function planMoves(
  pgdata: string,
  walFolder: string,
  locations: string[],
  major: number,
  id: string,
  { walLink, dataAnd }: { walLink?: string; dataAnd?: string[] } = {},
): Promise<{ moves: Move[]; oldWal: string }> {
  const real = (await unlessAbsent(realpath(pgdata))) ?? pgdata;
  const main: Move = { ...within(real, id), except: [], dataAnd };
  if ((await mayWriteTo(dirname(real))) && !(await unlessAbsent(isMountPoint(real))))
    main.to = `${real}.${asideName(id)}`;
  const moves = [main];
  let oldWal = join(main.to, walFolder);

  for (const name of await entriesOf(main, real)) {
    const path = join(real, name);
    const status = await unlessAbsent(lstat(path));
    const target = status?.isSymbolicLink() && WAL_FOLDERS.includes(name) ? await unlessAbsent(realpath(path)) : null;
    const elsewhere = target ?? (status?.isDirectory() && (await isMountPoint(path)) ? path : null);
    if (!elsewhere || (target && isWithin(target, real))) continue;
    main.except?.push(name);
    moves.push(within(elsewhere, id));
    if (name === walFolder) oldWal = join(elsewhere, asideName(id));
  }
  if (walLink) {
    main.except?.push(walFolder);
    moves.push(within(walLink, id));
    oldWal = join(walLink, asideName(id));
  }
  const outside = locations.filter((location) => !isWithin(location, real));
  return { moves: [...moves, ...planTablespaceMoves(outside, major, id)], oldWal };
}

/** Safe to repeat, and never overwrites. A crash leaves each entry in one folder or the other. */
export async function moveEntries(move: Move, from: string, to: string, globalLast = false): Promise<void> {
  const names = await entriesOf(move, from);
  if (names.length === 0) return;
  await mkdir(to, { recursive: true, mode: 0o700 });
  await syncPath(dirname(to));
  for (const name of globalLast ? names.reverse() : names) {
    if (await unlessAbsent(lstat(join(to, name)))) {
      const hint = 'Something else wrote there. Move one of the two away, and run the command again.';
      throw refused(`${join(from, name)} was not moved, since ${join(to, name)} exists.`, hint);
    }
    await rename(join(from, name), join(to, name));
  }
  await Promise.all([syncPath(from), syncPath(to)]);
}

/** Copies of the configuration files that stay behind, so that a server can be started on what was set aside. */
export async function copyConfigTo(folder: string, { pgdata, files }: SavedConfig): Promise<void> {
  for (const { path, base64 } of existsSync(join(folder, 'global')) ? files : []) {
    const copy = join(folder, relative(pgdata, path));
    if (!isWithin(path, pgdata) || existsSync(copy)) continue;
    await mkdir(dirname(copy), { recursive: true, mode: 0o700 });
    await writeFile(copy, Buffer.from(base64, 'base64'), { mode: 0o600 });
  }
}

/** Removes the folder of a move whose data has returned, unless someone has put files of their own there. */
export async function removeEmptied(folder: string, { pgdata, files }: SavedConfig): Promise<void> {
  const copies = files.flatMap(({ path }) => (isWithin(path, pgdata) ? [topName(relative(pgdata, path))] : []));
  for (const name of copies.filter((name) => !isClusterData(name)))
    await rm(join(folder, name), { recursive: true, force: true });
  await rmdir(folder).catch(() => undefined);
}

/** Removes what a move would take. Only for files that a recovery itself restored. */
export async function removeEntries(move: Move): Promise<void> {
  for (const name of await entriesOf(move, move.from))
    await rm(join(move.from, name), { recursive: true, force: true });
}

/** True once any move has begun. */
export function isTouched(moves: Move[]): boolean {
  return moves.some(({ state }) => state !== 'pending');
}

/** False if someone has removed what was set aside, or moved it back by hand. */
export async function isStillAside(moves: Move[]): Promise<boolean> {
  for (const move of moves) {
    if (move.state === 'done' && move.held && (await entriesOf(move, move.to)).length === 0) return false;
  }
  return true;
}

/** Where a rollback puts the recovered data. */
export function rolledBackFolder({ to }: Move): string {
  return `${to}-undone`;
}

/** Someone may have started what was set aside, to copy rows out of it. */
export async function requireIdle(moves: Move[]): Promise<void> {
  for (const folder of moves.flatMap((move) => [move.to, rolledBackFolder(move)])) {
    const postmaster = await findPostmaster(folder);
    if (!postmaster) continue;
    const message = `A server is running in ${folder}, as process ${postmaster.pid} on port ${postmaster.port}.`;
    throw refused(message, 'Stop it, and run the command again.');
  }
}
