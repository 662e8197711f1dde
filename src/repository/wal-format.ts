import { createHash } from 'node:crypto';
import { formatLsn, parseSegmentName, segmentStart } from '../postgres/lsn';
import { formatOfSegment, readSegmentHeader } from '../postgres/wal/header';
import type { WalFormat } from '../postgres/wal/types';
import { fromIso, type Moment, toIso } from '../text/moment';
import { damaged } from './damaged';
import { compress, compressBound, decompress } from './zstd';

/*
 * A stored WAL file is a skippable zstd frame and an ordinary one:
 *   magic (4) | length of the next two (4) | SHA-256 of every other stored byte (32) | label, as JSON | zstd frame
 * zstd's own checksum covers only the content, and misses a changed label or an idle bit of the frame.
 */
const SKIPPABLE_MAGIC = 0x184d2a50;
const DIGEST_AT = 8;
const LABEL_AT = 40;
const MAX_TEXT = 2 ** 20;
const MAX_SEGMENT = 2 ** 30;
/** A table this small stays in the processor's fastest cache, and packs WAL no worse. */
const PACKING = { level: 1, hashLog: 12, checksum: true };

export type WalKind = 'segment' | 'partial' | 'tail' | 'history' | 'backup';

export interface WalFile {
  bytes: Buffer;
  /** When a primary last wrote to the segment: no later segment holds a commit that was durable by then. Or null. */
  closedAt: Moment | null;
  /** For a tail that continues another: the SHA-256, in hex, of the segment's bytes before it. */
  after?: string;
}

interface Label {
  name: string;
  length: number;
  closedAt?: string;
  after?: string;
}

const NAMES: [WalKind, RegExp][] = [
  ['segment', /^[0-9A-F]{24}$/],
  ['partial', /^[0-9A-F]{24}\.partial$/],
  ['tail', /^[0-9A-F]{24}\.tail-[0-9A-F]{8}(-from-[0-9A-F]{8})?$/],
  ['backup', /^[0-9A-F]{24}\.[0-9A-F]{8}\.backup$/],
  ['history', /^[0-9A-F]{8}\.history$/],
];

export function walKind(name: string): WalKind | null {
  return NAMES.find(([, pattern]) => pattern.test(name))?.[0] ?? null;
}

/** The whole name of a stored file. */
export function fileNameOf({ key }: { key: string }): string {
  return key.slice(key.lastIndexOf('/') + 1, -'.zst'.length);
}

/** Which of its segment's bytes a tail holds. */
export function extentOfTail(name: string): { from: number; end: number } {
  const [, end = '', from = '0'] = /tail-(\w+)(?:-from-(\w+))?$/.exec(name) ?? [];
  return { from: parseInt(from, 16), end: parseInt(end, 16) };
}

/** Why these bytes cannot be this cluster's file of that name; null if they can. */
export function walProblem({ systemId, segmentSize }: WalFormat, name: string, bytes: Buffer): string | null {
  const kind = walKind(name);
  const { length } = bytes;
  if (kind === 'history' || kind === 'backup') {
    return length > MAX_TEXT ? `it has ${length} bytes, and such a file has at most ${MAX_TEXT}` : null;
  }
  if (kind === 'tail' ? length > segmentSize : length !== segmentSize) {
    return `it has ${length} bytes, and a segment has ${segmentSize}`;
  }
  const { from, end } = kind === 'tail' ? extentOfTail(name) : { from: 0, end: length };
  if (from > 0)
    return from + length === end && end <= segmentSize ? null : 'it is not of the length that its name says';
  const header = readSegmentHeader(bytes);
  if (!header) return 'it does not begin with a segment header';
  if (header.systemId !== systemId) return `it belongs to database system ${header.systemId}, not to ${systemId}`;
  const { timeline, segment } = parseSegmentName(name, segmentSize);
  const start = segmentStart(segment, segmentSize);
  if (header.start !== start) return `it begins at ${formatLsn(header.start)}, and its name says ${formatLsn(start)}`;
  // A timeline's first segment begins with its parent's pages.
  const written = bytes.readUInt32LE(4);
  return written > timeline ? `it was written on timeline ${written}, and its name says ${timeline}` : null;
}

function digest(stored: Buffer): Buffer {
  return createHash('sha256').update(stored.subarray(0, DIGEST_AT)).update(stored.subarray(LABEL_AT)).digest();
}

export function packWal(name: string, bytes: Buffer, closedAt?: Moment, after?: string): Buffer {
  const label: Label = {
    name,
    length: bytes.length,
    closedAt: closedAt === undefined ? undefined : toIso(closedAt),
    after,
  };
  const text = JSON.stringify(label);
  const frameAt = LABEL_AT + text.length;
  const buffer = Buffer.allocUnsafeSlow(frameAt + compressBound(bytes.length));
  const frame = compress(bytes, { ...PACKING, into: buffer.subarray(frameAt) });
  if (frame.buffer !== buffer.buffer) frame.copy(buffer, frameAt);
  const stored = buffer.subarray(0, frameAt + frame.length);
  stored.writeUInt32LE(SKIPPABLE_MAGIC, 0);
  stored.writeUInt32LE(frameAt - DIGEST_AT, 4);
  stored.write(text, LABEL_AT);
  digest(stored).copy(stored, DIGEST_AT);
  return stored;
}

function readLabel(bytes: Buffer): Partial<Label> {
  try {
    return { ...(JSON.parse(bytes.toString()) as object) };
  } catch {
    return {};
  }
}

function openFrame(name: string, stored: Buffer): { label: Partial<Label>; frame: Buffer } {
  if (stored.length < LABEL_AT || !digest(stored).equals(stored.subarray(DIGEST_AT, LABEL_AT))) {
    throw damaged(`WAL file ${name}`, 'its checksum does not match, so it was cut short or changed');
  }
  const frameAt = DIGEST_AT + stored.readUInt32LE(4);
  const label = readLabel(stored.subarray(LABEL_AT, frameAt));
  if (label.name !== name) throw damaged(`WAL file ${name}`, 'it was stored under another name');
  return { label, frame: stored.subarray(frameAt) };
}

/** Checks and unpacks what `store.get(walKey(name))` gave. The bytes may be a view of `into`, a segment's worth of room. */
export function unpackWal(format: WalFormat, name: string, stored: Buffer, into?: Buffer): WalFile {
  const what = `WAL file ${name}`;
  const { label, frame } = openFrame(name, stored);
  const bytes = decompress(frame, what, Math.max(format.segmentSize, MAX_TEXT), into);
  const problem = bytes.length === label.length ? walProblem(format, name, bytes) : 'it is not of its stated length';
  if (problem) throw damaged(what, problem);
  return {
    bytes,
    closedAt: (typeof label.closedAt === 'string' && fromIso(label.closedAt)) || null,
    ...(label.after && { after: label.after }),
  };
}

/** The database system that a stored segment says it belongs to. */
export function formatOfStored(name: string, stored: Buffer): WalFormat | null {
  const { label, frame } = openFrame(name, stored);
  return formatOfSegment(decompress(frame, `WAL file ${name}`, Math.min(Number(label.length), MAX_SEGMENT)));
}
