import type { Moment } from '../../text/moment';
import type { Lsn } from '../lsn';
import { EventFinder, stampOf } from './events';
import type { Unzstd } from './image';
import type { PageFinder } from './page-map';
import { RecordReader } from './reader';
import { RM } from './record';
import { type Earlier, findRecordHead } from './record-head';
import { endedXid, endKind, endTime, gidOf } from './transaction';
import type { RecordIndex, RecordPosition, SegmentSummary, TransactionEnd, WalEvent, WalFormat } from './types';

export interface SegmentScan {
  summary: SegmentSummary;
  transactions: TransactionEnd[];
  /** Empty unless it was asked for. */
  index: RecordIndex;
  /** A record ends here whose beginning `earlier` could not give. It is left out. */
  orphaned: boolean;
  /**
   * The back link of `summary.first`. Unless `orphaned`, it must be the `last.lsn` of the nearest earlier segment that
   * has one. If not, the two are of different histories, or damage near the end of that one passed for a long record.
   */
  follows: Lsn | null;
}

/**
 * Reads the records whose last byte is in this segment. Bad content gives an 'open' ending, never an error.
 * `earlier` is called only for a record that began before the segment and ends in it.
 */
export async function scanSegment(
  format: WalFormat,
  segment: number,
  bytes: Buffer,
  earlier: Earlier,
  unzstd?: Unzstd,
  withIndex = false,
  pages?: PageFinder,
): Promise<SegmentScan> {
  const head = await findRecordHead(format, segment, bytes, earlier);
  return summarize(new RecordReader(format, segment, bytes, head), unzstd, withIndex, pages);
}

/** How many leading bytes are valid WAL: through the last whole record, or all of them if the segment is finished. */
export function validLength(format: WalFormat, segment: number, bytes: Buffer): number {
  const reader = new RecordReader(format, segment, bytes, null);
  while (reader.next());
  return Math.min(reader.ending === 'open' ? reader.end : format.segmentSize, bytes.length);
}

/** The two-phase transactions that only begin, or only end, among these. */
function unpaired(transactions: TransactionEnd[]): WalEvent[] {
  const events = new Map<number, WalEvent>();
  for (const { kind, lsn, end, xid, gid = '' } of transactions) {
    if (kind === 'prepare') events.set(xid, { kind: 'prepared', lsn, end, xid, gid });
    else if (kind.endsWith('-prepared') && !events.delete(xid))
      events.set(xid, { kind: 'prepared-ended', lsn, end, xid });
  }
  return [...events.values()];
}

function summarize(
  reader: RecordReader,
  unzstd: Unzstd | undefined,
  withIndex: boolean,
  pages?: PageFinder,
): SegmentScan {
  const { record } = reader;
  const finder = new EventFinder(reader, unzstd);
  const transactions: TransactionEnd[] = [];
  const stamps: Moment[] = [];
  const index: number[] = [];
  let first: RecordPosition | null = null;
  let lastStart = 0;
  let lastEnd = 0;
  try {
    while (reader.next()) {
      if (record.manager === RM.transaction) {
        const kind = endKind(record);
        if (kind) {
          const xid = endedXid(record.decode(), kind);
          const [lsn, end] = [reader.lsnAt(reader.start), reader.lsnAt(reader.end)];
          const transaction: TransactionEnd = { lsn, end, kind, xid, time: endTime(record, kind) };
          if (kind === 'prepare') transaction.gid = gidOf(record.main(), record.major);
          transactions.push(transaction);
          if (record.origin !== 0) finder.uses('origin', record.origin);
        }
      } else {
        const stamp = record.manager === RM.xlog ? stampOf(record) : null;
        if (stamp !== null) stamps.push(stamp);
        finder.visit(record);
      }
      pages?.visit(reader);
      if (withIndex) index.push(reader.start, reader.end, record.xid === 0 ? 0 : 1);
      first ??= reader.where();
      lastStart = reader.start;
      lastEnd = reader.end;
    }
  } catch (error) {
    // By name: Buffer's own range errors may come from another realm.
    if ((error as Error).name !== 'RangeError') throw error;
    reader.stop('a record is malformed', reader.start);
  }

  const overall = rangeOf(transactions);
  if (overall) stamps.push(overall.minTime, overall.maxTime);
  const summary: SegmentSummary = {
    first,
    last: first && { lsn: reader.lsnAt(lastStart), end: reader.lsnAt(lastEnd) },
    ending: reader.ending ?? 'open',
    ...(reader.stoppedBecause && { stoppedBecause: reader.stoppedBecause }),
    transactions: overall,
    minTime: stamps.length > 0 ? stamps.reduce((a, b) => Math.min(a, b)) : null,
    maxTime: stamps.length > 0 ? stamps.reduce((a, b) => Math.max(a, b)) : null,
    events: [...finder.events, ...unpaired(transactions)].sort((a, b) => Number(a.lsn - b.lsn)),
  };
  return { summary, transactions, index: Int32Array.from(index), orphaned: reader.orphaned, follows: reader.follows };
}

function rangeOf(transactions: TransactionEnd[]): SegmentSummary['transactions'] {
  if (transactions.length === 0) return null;
  let [minTime, maxTime, minXid, maxXid] = [Infinity, -Infinity, Infinity, -Infinity];
  for (const { time, xid } of transactions) {
    minTime = Math.min(minTime, time);
    maxTime = Math.max(maxTime, time);
    minXid = Math.min(minXid, xid);
    maxXid = Math.max(maxXid, xid);
  }
  return { count: transactions.length, minTime, maxTime, minXid, maxXid };
}
