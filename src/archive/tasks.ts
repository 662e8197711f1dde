import { xxh3 } from '@node-rs/xxhash';
import { scanSegment } from '../postgres/wal/scan';
import type { TransactionEnd, WalFormat } from '../postgres/wal/types';
import { unpackWal, type WalFile } from '../repository/wal';
import { decompress } from '../repository/zstd';
import { asBuffer, type Task } from '../system/pool';
import type { WalSource } from './catalogue';
import type { StoredScan } from './summaries';

/** A segment as it was read: still packed, unless it is a local file. */
export interface RawSegment {
  source: WalSource;
  bytes: Uint8Array;
}

interface ScanInput {
  format: WalFormat;
  segment: number;
  raw: RawSegment;
  /** The segments before it, nearest first; null where there is none. */
  earlier: (RawSegment | null)[];
  transactions: boolean;
}

type ScanOutput = { scan: StoredScan; transactions: TransactionEnd[] } | 'needs-earlier';

export function hashOf(bytes: Uint8Array): string {
  return xxh3.xxh64(bytes).toString(16);
}

export function unpackSegment(format: WalFormat, { source, bytes }: RawSegment, into?: Buffer): WalFile {
  if (source.kind === 'local') return { bytes: asBuffer(bytes), closedAt: null };
  return unpackWal(format, source.file, asBuffer(bytes), into);
}

export const scanTask: Task<ScanInput, ScanOutput> = {
  name: 'scan-segment',
  async run({ format, segment, raw, earlier, transactions }) {
    const { bytes, closedAt } = unpackSegment(format, raw);
    let lacking = false;
    const scanned = await scanSegment(
      format,
      segment,
      bytes,
      (wanted) => {
        const before = earlier[segment - wanted - 1];
        lacking ||= before === undefined;
        try {
          return Promise.resolve(before ? unpackSegment(format, before).bytes : null);
        } catch {
          // That segment's damage is reported by its own scan.
          return Promise.resolve(null);
        }
      },
      (frame, maxLength) => decompress(frame, 'A page image', maxLength),
    );
    if (lacking) return 'needs-earlier';
    return {
      scan: {
        summary: scanned.summary,
        orphaned: scanned.orphaned,
        follows: scanned.follows,
        closedAt,
        hash: hashOf(raw.bytes),
      },
      transactions: transactions ? scanned.transactions : [],
    };
  },
};

export const archiveTasks: Task<never, unknown>[] = [scanTask];
