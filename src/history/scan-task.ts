import { closeSync, openSync } from 'node:fs';
import { xxh3 } from '@node-rs/xxhash';
import { hasCode } from '../errors';
import { PageFinder, type SegmentPages } from '../postgres/wal/page-map';
import { scanSegment } from '../postgres/wal/scan';
import type { RecordIndex, TransactionEnd, WalFormat } from '../postgres/wal/types';
import { unpackWal, type WalFile } from '../repository/wal';
import { decompress } from '../repository/zstd';
import { withBuffer } from '../system/buffers';
import { asBuffer, discard, type Task } from '../system/pool';
import { readFully } from '../system/read-fully';
import type { WalSource } from './inventory';
import { type StoredScan, SUMMARY_VERSION } from './summaries';

/** A segment as it was read: still packed, unless it is a local file or a tail. */
export interface RawSegment {
  source: WalSource;
  bytes: Uint8Array;
}

/** A local file is large, so the thread reads it for itself. */
export type SentSegment = RawSegment | { source: WalSource; bytes?: undefined };

interface ScanInput {
  format: WalFormat;
  segment: number;
  sent: SentSegment;
  /** The segments before it, nearest first; null where there is none. */
  earlier: (SentSegment | null)[];
  transactions: boolean;
}

type ScanOutput =
  | { scan: StoredScan; transactions: TransactionEnd[]; index: RecordIndex; pages: SegmentPages }
  | 'needs-earlier'
  | { wentAway: string };

export function hashOf(bytes: Uint8Array): string {
  return xxh3.xxh64(bytes).toString(16);
}

export function unpackSegment(format: WalFormat, { source, bytes }: RawSegment, into?: Buffer): WalFile {
  if (source.kind === 'local' || source.kind === 'tail') return { bytes: asBuffer(bytes), closedAt: null };
  return unpackWal(format, source.file, asBuffer(bytes), into);
}

/** Null if the file is gone. It does not wait, so that the thread's next scan does not begin, with buffers of its own. */
function fetched(sent: SentSegment, into: Buffer): RawSegment | null {
  if (sent.bytes) return sent;
  let file: number | undefined;
  try {
    file = openSync(sent.source.file, 'r');
    return { ...sent, bytes: into.subarray(0, readFully(file, into, 0)) };
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return null;
    throw error;
  } finally {
    if (file !== undefined) closeSync(file);
  }
}

/** `buffers` take the segment and the one before it. */
async function scan(
  { format, segment, sent, earlier, transactions }: ScanInput,
  buffers: Buffer[],
): Promise<ScanOutput> {
  const raw = fetched(sent, buffers[0]!);
  if (!raw) return { wentAway: sent.source.file };
  const { bytes, closedAt } = unpackSegment(format, raw, buffers[0]);
  let instead: ScanOutput | undefined;
  const readEarlier = (wanted: number): Buffer | null => {
    const before = earlier[segment - wanted - 1];
    if (before === undefined) instead = 'needs-earlier';
    if (!before) return null;
    const into = buffers[segment - wanted] ?? Buffer.allocUnsafeSlow(format.segmentSize);
    const found = fetched(before, into);
    if (!found) instead = { wentAway: before.source.file };
    try {
      return found && unpackSegment(format, found, into).bytes;
    } catch {
      // That segment's damage is reported by its own scan.
      return null;
    }
  };
  const finder = new PageFinder();
  const scanned = await scanSegment(
    format,
    segment,
    bytes,
    (wanted) => Promise.resolve(readEarlier(wanted)),
    (frame, maxLength) => decompress(frame, 'A page image', maxLength),
    transactions,
    finder,
  );
  if (instead) return instead;
  const { summary, orphaned, follows } = scanned;
  return {
    scan: { summary, orphaned, follows, closedAt, hash: hashOf(raw.bytes), version: SUMMARY_VERSION },
    transactions: transactions ? scanned.transactions : [],
    index: scanned.index,
    pages: finder.finish(),
  };
}

export const scanTask: Task<ScanInput, ScanOutput> = {
  name: 'scan-segment',
  run(input) {
    const size = input.format.segmentSize;
    const sent = [input.sent, ...input.earlier].flatMap((one) => one?.bytes ?? []);
    return withBuffer(size, (own) => withBuffer(size, (before) => scan(input, [own, before]))).finally(() =>
      discard(sent),
    );
  },
};
