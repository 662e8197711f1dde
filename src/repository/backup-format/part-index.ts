import * as z from 'zod';
import { backupId } from '../backups';
import type { Store } from '../store';
import { compress, decompress } from '../zstd';
import type { Extent, Frame, Part } from './extents';
import { MAX_FRAME, MAX_STORED_FRAME } from './frames';
import { backupPath, checksumOf, count, indexKey, listOf, partKey, partName, readObject } from './objects';
import { HASH, PAGE, pageCount } from './pages';

export const MAX_FILE = 64 * 2 ** 30;
const MAX_INDEX = 192 * 2 ** 20;
const MAX_HEADER = 8 * 2 ** 20;
const MAX_FRAMES = 2 ** 20;
const FRAME_ROW = 28;
const EXTENT_ROW = 12;

export interface FileEntry {
  path: string;
  size: number;
  /** Inode and times, if finding them again proves the file unchanged. */
  stamp: string | null;
  hashes: Buffer;
  /** Every page once, in order. */
  extents: Extent[];
}

/** Some of a backup's files: all that is needed to restore them, whichever backups hold their pages. */
export interface PartIndex {
  /** Every frame of the part that was written with this index, in order; none if no file had to be read. */
  frames: Frame[];
  files: FileEntry[];
}

const headerSchema = z.object({
  parts: listOf(z.object({ backup: backupId, name: partName, size: count })),
  frames: count.max(MAX_FRAMES),
  files: listOf(z.object({ path: backupPath, size: count.max(MAX_FILE), stamp: z.string().nullable() })),
});

/** Numbers things in the order first seen. Equal things that came from different indexes share a number. */
class Table<T> {
  readonly rows: T[] = [];
  private readonly numbers = new Map<string, number>();
  private readonly seen = new Map<T, number>();

  constructor(private readonly keyOf: (row: T) => string) {}

  numberOf(row: T): number {
    let number = this.seen.get(row);
    if (number !== undefined) return number;
    const key = this.keyOf(row);
    number = this.numbers.get(key) ?? this.rows.push(row) - 1;
    this.numbers.set(key, number);
    this.seen.set(row, number);
    return number;
  }
}

/** The parts that an index needs, its own first. */
export function partsOf({ frames, files }: PartIndex): Part[] {
  const parts = new Set(frames.map(({ part }) => part));
  for (const { extents } of files) for (const { frame } of extents) parts.add(frame.part);
  return [...parts];
}

/** The checksum of a part is that of its frames' checksums. */
export function partChecksum(frames: Frame[]): string {
  return checksumOf(frames.map(({ checksum }) => checksum.toString(16).padStart(16, '0')).join(''));
}

export function encodeIndex(index: PartIndex): Buffer {
  const parts = new Table<Part>(partKey);
  const frames = new Table<Frame>(({ part, number }) => `${part.backup}${part.name}${number}`);
  for (const frame of index.frames) frames.numberOf(frame);

  const extents = index.files.flatMap((file) => file.extents);
  const extentRows = Buffer.alloc(extents.length * EXTENT_ROW);
  extents.forEach((extent, row) => {
    extentRows.writeUInt32LE(frames.numberOf(extent.frame), row * EXTENT_ROW);
    extentRows.writeUInt32LE(extent.offset, row * EXTENT_ROW + 4);
    extentRows.writeUInt32LE(extent.count, row * EXTENT_ROW + 8);
  });
  const frameRows = Buffer.alloc(frames.rows.length * FRAME_ROW);
  frames.rows.forEach((frame, row) => {
    frameRows.writeUInt32LE(parts.numberOf(frame.part), row * FRAME_ROW);
    frameRows.writeUInt32LE(frame.number, row * FRAME_ROW + 4);
    frameRows.writeUIntLE(frame.offset, row * FRAME_ROW + 8, 6);
    frameRows.writeUInt32LE(frame.length, row * FRAME_ROW + 16);
    frameRows.writeBigUInt64LE(frame.checksum, row * FRAME_ROW + 20);
  });
  const files = index.files.map(({ path, size, stamp }) => ({ path, size, stamp }));
  const header = Buffer.from(`${JSON.stringify({ parts: parts.rows, frames: frames.rows.length, files })}\n`);
  const plain = Buffer.concat([header, frameRows, extentRows, ...index.files.map(({ hashes }) => hashes)]);
  const readable = header.length <= MAX_HEADER && frames.rows.length <= MAX_FRAMES && plain.length <= MAX_INDEX;
  demand(readable, 'An index would be too large to read back. Take a full backup.');
  return compress(plain, { level: 1, checksum: true });
}

function demand(holds: unknown, otherwise: string): asserts holds {
  if (!holds) throw new Error(otherwise);
}

function decodeFrame(rows: DataView, at: number, parts: Part[]): Frame {
  const part = parts[rows.getUint32(at, true)];
  const offset = rows.getUint32(at + 8, true) + rows.getUint16(at + 12, true) * 2 ** 32;
  const length = rows.getUint32(at + 16, true);
  demand(
    part && length > 0 && length <= MAX_STORED_FRAME && offset + length <= part.size,
    'a frame lies outside its part',
  );
  return { part, number: rows.getUint32(at + 4, true), offset, length, checksum: rows.getBigUint64(at + 20, true) };
}

function decodeIndex(plain: Buffer, ownKey: string): PartIndex {
  let at = plain.subarray(0, MAX_HEADER).indexOf('\n') + 1;
  demand(at > 0, 'its header is missing or too large');
  const header = headerSchema.parse(JSON.parse(plain.toString('utf8', 0, at)));
  const rows = new DataView(plain.buffer, plain.byteOffset, plain.length);
  const take = (length: number): number => {
    demand(at + length <= plain.length, 'it is cut short');
    return (at += length) - length;
  };
  const frames = Array.from({ length: header.frames }, () => decodeFrame(rows, take(FRAME_ROW), header.parts));
  const extents = header.files.map(({ size }) => {
    const found: Extent[] = [];
    for (let page = 0; page < pageCount(size); page += found.at(-1)!.count) {
      const row = take(EXTENT_ROW);
      const frame = frames[rows.getUint32(row, true)];
      const offset = rows.getUint32(row + 4, true);
      const count = rows.getUint32(row + 8, true);
      demand(frame && offset + count * PAGE <= MAX_FRAME + PAGE, 'an extent lies outside its frame');
      demand(count > 0 && page + count <= pageCount(size), 'an extent lies outside its file');
      found.push({ page, count, frame, offset });
    }
    return found;
  });
  const files = header.files.map(({ path, size, stamp }, row) => {
    return { path, size, stamp, extents: extents[row]!, hashes: plain.subarray(take(pageCount(size) * HASH), at) };
  });
  demand(at === plain.length, 'it has bytes past its end');

  const ownPart = header.parts.find((part) => partKey(part) === ownKey);
  const own = frames.filter(({ part }) => part === ownPart);
  const end = own.reduce((next, { offset, length }) => (offset === next ? offset + length : NaN), 0);
  demand(end === (ownPart?.size ?? 0), 'its frames do not add up to its part');
  return { frames: own, files };
}

/** Without `expected`, as for a backup that has no manifest yet, zstd's own checksum guards the index. */
export function readIndex(
  store: Store,
  backup: string,
  name: string,
  expected?: { size: number; checksum: string },
): Promise<PartIndex & { checksum: string }> {
  const key = indexKey(backup, name);
  const maxSize = Math.min(expected?.size ?? Infinity, MAX_INDEX);
  return readObject(store, key, { maxSize, checksum: expected?.checksum }, (bytes) => ({
    ...decodeIndex(decompress(bytes, key, MAX_INDEX), partKey({ backup, name })),
    checksum: expected?.checksum ?? checksumOf(bytes),
  }));
}
