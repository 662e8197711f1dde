// Lists folders of the archive, and chooses the best copy of each segment in them.
import { isPgtideError } from '../errors';
import { parseSegmentName } from '../postgres/lsn';
import { validLength } from '../postgres/wal/scan';
import type { Store } from '../repository/store';
import { endOfChain, longestChain, tailsBySegment } from '../repository/tail-chain';
import { fileNameOf, listWalAround, walFolderNames, type WalObject } from '../repository/wal';
import { mapLimited } from '../system/async';
import { asBuffer } from '../system/pool';
import type { Inventory, WalSource } from './inventory';
import { readRaw } from './raw-wal';
import { unpackSegment } from './scan-task';

/** How many segments at each end of a timeline are always listed. */
export const LISTED_AT_ENDS = 64;

/** A segment or a tail that only the second repository still has counts as stored: reading it falls back there. */
export async function listFolders(store: Store, withMirror: boolean, folders: string[]): Promise<WalObject[]> {
  const own = await listWalAround(store, folders);
  const mirrored = withMirror && store.fallback ? await listWalAround(store.fallback, folders).catch(() => []) : [];
  const keys = new Set(mirrored.length > 0 ? own.map(({ key }) => key) : []);
  return [...own, ...mirrored.filter(({ key, kind }) => (kind === 'segment' || kind === 'tail') && !keys.has(key))];
}

/** The folders of the archive: those at the ends of each timeline or with one of the `local` names, and the others. */
export async function sortFolders(
  store: Store,
  withMirror: boolean,
  local: string[],
): Promise<{ atEnds: string[]; others: Set<string> }> {
  const mirrored = withMirror && store.fallback ? await walFolderNames(store.fallback).catch(() => []) : [];
  const folders = [...new Set([...(await walFolderNames(store)), ...mirrored])].sort();
  const reach = Math.ceil((LISTED_AT_ENDS * store.system.segmentSize) / 2 ** 32) + 1;
  const withLocal = new Set(local.map((name) => name.slice(0, 16)));
  const isInner = (folder: string, at: number): boolean =>
    !withLocal.has(folder) && [at - reach, at + reach].every((other) => folders[other]?.startsWith(folder.slice(0, 8)));
  return { atEnds: folders.filter((folder, at) => !isInner(folder, at)), others: new Set(folders.filter(isInner)) };
}

/**
 * Of several unfinished copies of a segment, the one with the most valid WAL. Streaming soon replaces the tails at a
 * timeline's end, so their bytes are kept. `earlier` was chosen for this segment by an earlier call.
 */
async function longest(
  store: Store,
  name: string,
  sources: WalSource[],
  atEnd: boolean,
  earlier?: WalSource,
): Promise<WalSource> {
  const { segment } = parseSegmentName(name, store.system.segmentSize);
  const keeps = ({ kind }: WalSource): boolean => atEnd && kind === 'tail';
  let best = { source: sources[0] as WalSource, length: 0 };
  for (const source of sources.length > 1 ? sources : sources.filter(keeps)) {
    try {
      const isStillStored = earlier?.kept && earlier.kept.length <= endOfChain(longestChain(source.tails ?? []));
      const raw = await readRaw(store, source, isStillStored ? asBuffer(earlier.kept!) : undefined);
      const length = validLength(store.system, segment, unpackSegment(store.system, raw).bytes);
      if (length > best.length) best = { source: keeps(source) ? { ...source, kept: raw.bytes } : source, length };
    } catch (error) {
      if (!isPgtideError(error, 'damaged') || source.kind === 'local') throw error;
    }
  }
  const reached = endOfChain(sources.flatMap(({ tails }) => tails ?? []));
  return best.length > 0 && best.length < reached ? { ...best.source, lostUntil: reached } : best.source;
}

/** `mayEnd` says that a timeline may end among these. The tails that `earlier` has read are not read again. */
export async function chooseSources(
  store: Store,
  stored: WalObject[],
  local: [string, WalSource][],
  mayEnd: boolean,
  earlier?: Inventory['wal'],
): Promise<Inventory['wal']> {
  const wal: Inventory['wal'] = new Map();
  const unfinished = new Map<string, WalSource[]>();
  const offer = (name: string, source: WalSource): void =>
    void unfinished.set(name, [...(unfinished.get(name) ?? []), source]);
  for (const { kind, name, key, size } of stored) {
    if (kind === 'segment') wal.set(name, { kind, file: name, size });
    if (kind === 'partial') offer(name, { kind, size, file: fileNameOf({ key }) });
  }
  for (const [name, tails] of tailsBySegment(stored)) {
    const size = longestChain(tails).reduce((sum, tail) => sum + tail.size, 0);
    offer(name, {
      kind: 'tail',
      size,
      file: fileNameOf(tails.reduce((a, b) => (a.key > b.key ? a : b))),
      tails: tails.map(({ key }) => ({ key })),
    });
  }
  for (const [name, source] of local) offer(name, source);
  const ends = new Map([...unfinished.keys()].sort().map((name) => [name.slice(0, 8), name]));
  await mapLimited(
    [...unfinished].filter(([name]) => !wal.has(name)),
    2,
    async ([name, sources]) => {
      const atEnd = mayEnd && ends.get(name.slice(0, 8)) === name;
      wal.set(name, await longest(store, name, sources, atEnd, earlier?.get(name)));
    },
  );
  return wal;
}
