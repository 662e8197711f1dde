import { PgtideError, refused } from '../errors';
import type { WalFormat } from '../postgres/wal/types';
import { mapLimited } from '../system/async';
import { printable } from '../text/format';
import type { Moment } from '../text/moment';
import { damaged, remedy } from './damaged';
import type { StoredObject } from './storage/storage';
import type { Store } from './store';
import { endOfChain, joinTails, longestChain, type Tail, tailsBySegment } from './tail-chain';
import { fileNameOf, packWal, unpackWal, type WalFile, type WalKind, walKind, walProblem } from './wal-format';

export { fileNameOf, unpackWal, type WalFile, type WalKind, walKind };

export interface WalObject extends StoredObject {
  /** The 24-digit segment name for a segment, a partial and a tail; else the file's whole name. */
  name: string;
  kind: WalKind;
  /** For a tail: how many leading bytes of the segment are stored, up to its end. 0 if some before it are lost. */
  length?: number;
}

const HISTORIES = 'wal/history/';

/** For a server whose WAL differs from what the repository holds under the same names. */
export const OTHER_HISTORY_HINT = [
  'Two servers, such as a cluster and a copy of it, archive to one place, or this one was put back from a disk snapshot.',
  'On a copy, turn archiving off. To keep this server as it is, give it a new repository with "pgtide init --repository NEW_PLACE", and take a backup; the old backups stay where they are.',
  'To give its data up, and return to the history that the repository holds, run "pgtide restore".',
].join('\n');

/** `name` is a file's whole name: as PostgreSQL gives it, or from `tailName`. */
export function walKey(name: string): string {
  const kind = walKind(name);
  if (kind) return kind === 'history' ? `${HISTORIES}${name}.zst` : `wal/${name.slice(0, 16)}/${name}.zst`;
  throw new PgtideError(
    'usage',
    `"${printable(name)}" is not the name of a WAL file.`,
    'PostgreSQL archives segments such as 000000010000000000000001, and .partial, .backup and .history files.',
  );
}

/** The whole name of a segment's tail, which `walKey` and `unpackWal` take. It holds the bytes from `from` to `end`. */
export function tailName(segment: string, end: number, from = 0): string {
  const hex = (offset: number): string => offset.toString(16).toUpperCase().padStart(8, '0');
  return `${segment}.tail-${hex(end)}${from > 0 ? `-from-${hex(from)}` : ''}`;
}

interface Labels {
  closedAt?: Moment;
  after?: string;
}

/** What `putWal` stores, before it is sealed. Refuses what is not this system's file of that name. */
export function packChecked(system: WalFormat, name: string, bytes: Buffer, { closedAt, after }: Labels): Buffer {
  const problem = walProblem(system, name, bytes);
  if (!problem) return packWal(name, bytes, closedAt, after);
  throw refused(
    `WAL file ${name} was not archived: ${problem}.`,
    'If this is a new or upgraded cluster, run "pgtide init" for it. Otherwise check the disk that holds the WAL.',
  );
}

/** Stores a file for good. On return it is durable; a file that is there already is never replaced. */
export async function putWal(
  store: Store,
  name: string,
  bytes: Buffer,
  labels: Labels = {},
): Promise<'stored' | 'duplicate'> {
  if ((await store.put(walKey(name), packChecked(store.system, name, bytes, labels))) === 'created') return 'stored';
  if (bytes.equals(await storedCopy(store, name))) return 'duplicate';
  throw refused(
    `WAL file ${name} is already in ${store.storage.place} with different content, which was kept.`,
    OTHER_HISTORY_HINT,
  );
}

async function storedCopy(store: Store, name: string): Promise<Buffer> {
  const object = `${store.storage.place}/${store.path(walKey(name))}`;
  const file = await readWal(store, name).catch(remedy(`Move ${object} away; the next attempt stores a good copy.`));
  if (file) return file.bytes;
  throw new PgtideError('unavailable', `WAL file ${name} left the repository while it was being stored.`, 'Try again.');
}

async function readWal(store: Store, name: string, into?: Buffer): Promise<WalFile | null> {
  const stored = await store.get(walKey(name));
  return stored && unpackWal(store.system, name, stored, into);
}

/** A checked file; null only if it is proven absent. `into` is as for `unpackWal`. */
export function getWal(store: Store, name: string, into?: Buffer): Promise<WalFile | null> {
  return store.orFallback(async (from) => {
    const file = await readWal(from, name, into);
    // Damaged here and absent there is still damage.
    if (!file && from !== store) throw damaged(`WAL file ${name}`, 'it is missing');
    return file;
  });
}

/** Stores the valid leading bytes of a segment that is not archived, or not yet. */
export function putTail(store: Store, name: string, bytes: Buffer): Promise<'stored' | 'duplicate'> {
  return putWal(store, tailName(name, bytes.length), bytes);
}

function describe(object: StoredObject): WalObject[] {
  const file = fileNameOf(object);
  const kind = walKind(file);
  if (!kind || walKey(file) !== object.key) return [];
  const name = kind === 'history' || kind === 'backup' ? file : file.slice(0, 24);
  return [{ ...object, name, kind }];
}

async function listBelow(store: Store, prefix: string): Promise<WalObject[]> {
  const objects = (await store.list(prefix)).flatMap(describe).sort((a, b) => (a.key < b.key ? -1 : 1));
  for (const tails of tailsBySegment(objects).values()) {
    const reach = endOfChain(longestChain(tails));
    for (const tail of tails) tail.length = endOfChain([tail]) <= reach ? endOfChain([tail]) : 0;
  }
  return objects;
}

/** Sorted by key. `prefix` is the start of a file name, of 16 digits or more; without it, histories are listed too. */
export function listWal(store: Store, prefix?: string): Promise<WalObject[]> {
  return listBelow(store, prefix === undefined ? 'wal/' : `wal/${prefix.slice(0, 16)}/${prefix}`);
}

/** Lists only the folders that these segments belong in, with whatever else they hold. */
export async function listWalAround(store: Store, names: string[]): Promise<WalObject[]> {
  const folders = [...new Set(names.map((name) => name.slice(0, 16)))];
  return (await mapLimited(folders, 8, (folder) => listWal(store, folder))).flat();
}

/** The names of the segments that are stored whole. */
export function wholeSegments(objects: WalObject[]): Set<string> {
  return new Set(objects.flatMap(({ kind, name }) => (kind === 'segment' ? name : [])));
}

/** The folders of segments, each named by the first 16 digits of theirs. */
export async function walFolderNames(store: Store): Promise<string[]> {
  return (await store.folders('wal/')).filter((name) => /^[0-9A-F]{16}$/.test(name));
}

/** Oldest timeline first. */
export function listHistories(store: Store): Promise<WalObject[]> {
  return listBelow(store, HISTORIES);
}

/** A whole segment, or else the most of it that is stored. */
export async function getMostOf(store: Store, name: string): Promise<{ bytes: Buffer; whole: boolean } | null> {
  const file = await getWal(store, name);
  if (file) return { bytes: file.bytes, whole: true };
  const stored = await listWal(store, name);
  const best = stored.find(({ kind }) => kind === 'partial' || kind === 'segment');
  if (!best) {
    const tail = await getTail(store, tailsBySegment(stored).get(name) ?? []);
    return tail && { bytes: tail, whole: false };
  }
  const part = await getWal(store, fileNameOf(best));
  return part && { bytes: part.bytes, whole: best.kind === 'segment' };
}

/** As much of a segment as these tails of it give. See `joinTails`. */
export function getTail(store: Store, tails: Tail[], known?: Buffer): Promise<Buffer | null> {
  const read = async (tail: Tail): Promise<WalFile | null> =>
    (await getWal(store, fileNameOf(tail))) ??
    (await (store.fallback && readWal(store.fallback, fileNameOf(tail)).catch(() => null))) ??
    null;
  return joinTails(tails, read, known);
}
