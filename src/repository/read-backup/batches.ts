import type { Extent, Frame } from '../backup-format/extents';
import { partKey } from '../backup-format/objects';
import { HASH, PAGE } from '../backup-format/pages';
import type { FileEntry } from '../backup-format/part-index';
import { damaged } from '../damaged';
import { isNetworked } from '../storage/storage';
import type { Store } from '../store';
import type { Fetched, Piece } from './unpack';

// One read fetches at most this much, and reads across a gap rather than make another request.
const BATCH_STORED = 4 * 2 ** 20;
const BATCH_FRAMES = 64;
const GAP = { folder: 64 * 1024, bucket: 256 * 1024 };

export interface Wanted {
  file: FileEntry;
  extents: Extent[];
}

interface Need {
  frame: Frame;
  pieces: Piece[];
  hashes: Buffer[];
}

/** Neighbouring frames of one part. */
export interface Batch {
  key: string;
  offset: number;
  length: number;
  needs: Need[];
  /** Of all its pieces. */
  bytes: number;
}

export function whole(file: FileEntry): Wanted {
  return { file, extents: file.extents };
}

/** Plans the reads that give these extents, each frame once. `also` are read even if nothing is wanted from them. */
export function planBatches({ storage }: Store, wanted: Wanted[], also: Frame[] = []): Batch[] {
  const gap = isNetworked(storage) ? GAP.bucket : GAP.folder;
  const needs = new Map<Frame, Need>(also.map((frame) => [frame, { frame, pieces: [], hashes: [] }]));
  for (const { file, extents } of wanted) {
    for (const { frame, offset, page, count } of extents) {
      const need = needs.get(frame) ?? { frame, pieces: [], hashes: [] };
      needs.set(frame, need);
      const position = page * PAGE;
      need.pieces.push({ path: file.path, position, offset, length: Math.min(count * PAGE, file.size - position) });
      need.hashes.push(file.hashes.subarray(page * HASH, (page + count) * HASH));
    }
  }
  const ordered = [...needs.values()]
    .map((need) => ({ need, key: partKey(need.frame.part) }))
    .sort((a, b) => (a.key === b.key ? a.need.frame.offset - b.need.frame.offset : a.key < b.key ? -1 : 1));
  const batches: Batch[] = [];
  for (const { need, key } of ordered) {
    const { offset, length } = need.frame;
    let batch = batches.at(-1);
    if (
      batch?.key !== key ||
      batch.needs.length >= BATCH_FRAMES ||
      offset > batch.offset + batch.length + gap ||
      offset + length > batch.offset + BATCH_STORED
    ) {
      batches.push((batch = { key, offset, length, needs: [], bytes: 0 }));
    }
    batch.length = Math.max(batch.length, offset + length - batch.offset);
    batch.needs.push(need);
    batch.bytes += need.pieces.reduce((sum, piece) => sum + piece.length, 0);
  }
  return batches;
}

export async function fetchBatch(
  store: Store,
  { key, offset, length, needs }: Batch,
  secret: Uint8Array,
): Promise<Fetched> {
  const object = store.path(key);
  const bytes = await store.storage.read(object, { offset, length });
  if (bytes?.length !== length) throw damaged(key, bytes ? 'it is cut short' : 'it is missing');
  const frames = needs.map(({ frame, pieces }) => ({
    number: frame.number,
    start: frame.offset - offset,
    length: frame.length,
    checksum: frame.checksum,
    pieces,
  }));
  return {
    key: store.key,
    object,
    secret,
    bytes,
    frames,
    hashes: Buffer.concat(needs.flatMap(({ hashes }) => hashes)),
  };
}

/** The fetched bytes move to a thread without a copy, unless they share their memory with something else. */
export function movable({ bytes }: Fetched): ArrayBuffer[] {
  return bytes.byteLength === bytes.buffer.byteLength ? [bytes.buffer as ArrayBuffer] : [];
}

/** Fetches a batch and gives it to `use`. If either finds damage, both are tried again with the other repository. */
export function withBatch(
  store: Store,
  batch: Batch,
  secret: Uint8Array,
  use: (fetched: Fetched) => unknown,
): Promise<unknown> {
  return store.orFallback(async (from) => use(await fetchBatch(from, batch, secret)));
}
