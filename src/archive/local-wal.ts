import { open, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { isHistoryName, isSegmentName, parseSegmentName, segmentStart } from '../postgres/lsn';
import { readSegmentHeader } from '../postgres/wal/header';
import { RECORD_HEADER } from '../postgres/wal/record';
import { scanSegment, validLength } from '../postgres/wal/scan';
import type { WalFormat } from '../postgres/wal/types';
import { nullIfDamaged } from '../repository/damaged';
import type { Store } from '../repository/store';
import { endOfChain } from '../repository/tail-chain';
import { getTail, getWal, listWal, putTail, putWal } from '../repository/wal';
import { mapLimited } from '../system/async';
import { namesIn, unlessAbsent } from '../system/files';

export interface LocalWal {
  folder: string;
  segments: { name: string; path: string }[];
  histories: { name: string; path: string }[];
}

/** A WAL folder also holds recycled files under future names, and may be another cluster's. */
async function holdsItsSegment(system: WalFormat, name: string, path: string): Promise<boolean> {
  const handle = await unlessAbsent(open(path, 'r'));
  if (!handle) return false;
  const { buffer } = await handle.read(Buffer.alloc(64), 0, 64, 0).finally(() => handle.close());
  const header = readSegmentHeader(buffer);
  const { segment } = parseSegmentName(name, system.segmentSize);
  return header?.systemId === system.systemId && header.start === segmentStart(segment, system.segmentSize);
}

/** This system's files in a server's WAL folder, oldest first. */
export async function listLocalWal(system: WalFormat, folder: string): Promise<LocalWal> {
  const files = (await namesIn(folder)).sort().map((name) => ({ name, path: join(folder, name) }));
  const segments: LocalWal['segments'] = [];
  for (const file of files) {
    const name = file.name.replace(/\.partial$/, '');
    if (isSegmentName(name) && (await holdsItsSegment(system, name, file.path))) segments.push({ ...file, name });
  }
  return { folder, segments, histories: segments.length > 0 ? files.filter(({ name }) => isHistoryName(name)) : [] };
}

/**
 * A segment that the server has not archived yet, and that the repository holds with other records: the server has
 * another history. Archiving stops at the first such segment, so the oldest and the newest are enough to look at.
 */
export async function findOtherHistory(store: Store, { folder, segments }: LocalWal): Promise<string | null> {
  const { system } = store;
  const status = new Set(await namesIn(join(folder, 'archive_status')));
  const waiting = segments.filter(({ name, path }) => path.endsWith(name) && !status.has(`${name}.done`));
  for (const { name, path } of new Set([...waiting.slice(0, 1), ...waiting.slice(-1)])) {
    const stored = await getWal(store, name).catch(nullIfDamaged);
    const bytes = stored && (await unlessAbsent(readFile(path)));
    if (!stored || !bytes) continue;
    const { segment } = parseSegmentName(name, system.segmentSize);
    const { last } = (await scanSegment(system, segment, bytes, () => Promise.resolve(null))).summary;
    // A record's header holds the checksum of all of it.
    const length = last ? Number(last.lsn - segmentStart(segment, system.segmentSize)) + RECORD_HEADER : 0;
    if (!bytes.subarray(0, length).equals(stored.bytes.subarray(0, length))) return name;
  }
  return null;
}

/** History files from before archiving began, or from while it was down, which every later restore needs. */
export async function storeHistories(store: Store, { histories }: LocalWal): Promise<void> {
  await mapLimited(histories, 16, async ({ name, path }) => putWal(store, name, await readFile(path)));
}

/** Stores the valid part of a segment as a tail, unless the repository has as much, or the file is gone. */
export async function storeTail(store: Store, name: string, path: string): Promise<void> {
  const stored = await listWal(store, name);
  if (stored.some(({ kind }) => kind === 'segment')) return;
  const bytes = await unlessAbsent(readFile(path));
  if (!bytes) return;
  const length = validLength(store.system, parseSegmentName(name, store.system.segmentSize).segment, bytes);
  const tails = stored.filter(({ kind }) => kind === 'tail');
  // Their names may promise more than can be read.
  const readable = endOfChain(tails) >= length && (await getTail(store, tails).catch(nullIfDamaged));
  if (length > (readable ? readable.length : 0)) await putTail(store, name, bytes.subarray(0, length));
}

/**
 * Stores what a stopped server never archived, so that its timeline stays recoverable to the end. A finished segment
 * goes in under its own name. The open one goes in as a tail, since after a rollback the server writes on in it.
 * Nothing is stored of another history than the repository's.
 */
export async function salvageWal(store: Store, folder: string): Promise<void> {
  const local = await listLocalWal(store.system, folder);
  if (await findOtherHistory(store, local)) return;
  await storeHistories(store, local);
  const status = new Set(await namesIn(join(folder, 'archive_status')));
  for (const { name, path } of local.segments) {
    if (!status.has(`${name}.ready`) || !path.endsWith(name)) await storeTail(store, name, path);
    else await putWal(store, name, await readFile(path));
  }
}
