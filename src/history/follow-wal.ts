import { type Lsn, parseLsn, parseSegmentName, segmentName, segmentOf, timelineOfName } from '../postgres/lsn';
import { type Lineage, lineageHolds, timelineOfSegment, tipOf } from '../postgres/timeline-history';
import type { TransactionEnd, WalFormat } from '../postgres/wal/types';
import type { BackupRecord } from '../repository/backups';
import type { Moment } from '../text/moment';
import { type Inventory, needScans, type Scan, transactionsOf, type WalQuery, type WalSource } from './inventory';

export interface ScannedSegment extends Scan {
  name: string;
  segment: number;
  timeline: number;
  source: WalSource;
}

/** Unbroken WAL along a lineage, and why it goes no further. */
export interface WalRange {
  scanned: ScannedSegment[];
  stop: { why: 'enough' | 'end' } | { why: 'gap' | 'damage'; name: string; problem: string };
}

const LARGEST_BATCH = 128;

export function nameOn({ system }: { system: WalFormat }, lineage: Lineage, segment: number): string {
  return segmentName(timelineOfSegment(lineage, segment, system.segmentSize), segment, system.segmentSize);
}

/** The numbers of the lineage's segments that are at hand and listed, ascending. */
export function segmentsOn({ wal, system }: Inventory, lineage: Lineage): number[] {
  const found: number[] = [];
  for (const name of wal.keys()) {
    const { timeline, segment } = parseSegmentName(name, system.segmentSize);
    if (timeline === timelineOfSegment(lineage, segment, system.segmentSize)) found.push(segment);
  }
  return found.sort((a, b) => a - b);
}

/** Oldest first. */
export function backupsOn({ backups }: Inventory, lineage: Lineage): BackupRecord[] {
  return backups.filter((backup) => lineageHolds(lineage, backup.timeline, parseLsn(backup.stopLsn)));
}

/** The last segment that the lineage is known to have, whether or not it is at hand. */
export function lastKnownSegment(inventory: Inventory, lineage: Lineage): number {
  const { local, system } = inventory;
  const tip = tipOf(lineage);
  const ends = backupsOn(inventory, lineage).map((backup) => parseLsn(backup.stopLsn));
  if (local?.running && local.timeline === tip.timeline) ends.push(local.reached);
  const segments = [tip.begin, ...ends].map((end) => (end > 0n ? segmentOf(end - 1n, system.segmentSize) : -1));
  return Math.max(segmentsOn(inventory, lineage).at(-1) ?? -1, ...segments);
}

/** Follows a lineage from a segment until `enough` says so, or the WAL ends or breaks. It goes on from `before`. */
export function* followWal(
  inventory: Inventory,
  lineage: Lineage,
  from: number,
  enough: (scan: ScannedSegment) => boolean,
  before: ScannedSegment[] = [],
): WalQuery<WalRange> {
  const last = lastKnownSegment(inventory, lineage);
  const scanned = [...before];
  for (let segment = from; ; segment++) {
    const name = nameOn(inventory, lineage, segment);
    const broken = (why: 'gap' | 'damage', problem: string): WalRange => ({ scanned, stop: { why, name, problem } });
    if (!inventory.scans.has(name)) {
      const length = Math.max(Math.min(segment - from + 2, LARGEST_BATCH, last - segment + 1), 1);
      yield* needScans(
        inventory,
        Array.from({ length }, (_, ahead) => nameOn(inventory, lineage, segment + ahead)),
      );
    }
    const source = inventory.wal.get(name);
    const scan = inventory.scans.get(name);
    if (!source || !scan)
      return segment <= last || scan ? broken('gap', 'is missing') : { scanned, stop: { why: 'end' } };
    if ('problem' in scan) return broken('damage', `cannot be read (${scan.problem})`);
    const linked = scan.follows === null || scan.follows === (lastRecord(scanned)?.lsn ?? scan.follows);
    if ((scan.orphaned && scanned.length > 0) || !linked)
      return broken('damage', 'does not continue the one before it');
    const next = { ...scan, name, segment, source, timeline: timelineOfName(name) };
    scanned.push(next);
    if (enough(next)) return { scanned, stop: { why: 'enough' } };
    if (scan.summary.ending !== 'open') continue;
    if (source.kind === 'segment') return broken('damage', `holds invalid WAL (${scan.summary.stoppedBecause})`);
    return segment < last ? broken('gap', 'is there only in part') : { scanned, stop: { why: 'end' } };
  }
}

/** Goes on with a range that stopped because it had enough. */
export function* followWalOn(
  inventory: Inventory,
  lineage: Lineage,
  range: WalRange,
  enough: (scan: ScannedSegment) => boolean,
): WalQuery<WalRange> {
  const last = range.scanned.at(-1);
  if (range.stop.why !== 'enough' || !last) return range;
  // An unfinished segment is followed again, which tells whether the WAL ends or breaks there.
  if (last.summary.ending === 'open')
    return yield* followWal(inventory, lineage, last.segment, () => false, range.scanned.slice(0, -1));
  return yield* followWal(inventory, lineage, last.segment + 1, enough, range.scanned);
}

/** The last record of these segments. */
export function lastRecord(scanned: ScannedSegment[]): { lsn: Lsn; end: Lsn } | null {
  return scanned.findLast((scan) => scan.summary.last)?.summary.last ?? null;
}

/** Every commit that was durable by this moment lies in this segment or before it. An asynchronous one may lie later. */
export function coveredUntil({ summary, closedAt }: Scan): Moment {
  return Math.max(summary.maxTime ?? 0, summary.ending === 'open' ? 0 : (closedAt ?? 0));
}

/** An abort changes nothing, so it is neither kept nor lost. */
export function hasEffect(transaction: TransactionEnd): boolean {
  return transaction.kind !== 'abort';
}

export function isCommit({ kind }: TransactionEnd): boolean {
  return kind === 'commit' || kind === 'commit-prepared';
}

/** The first match in these segments, or with `backwards` the last. */
export function* findTransaction(
  inventory: Inventory,
  names: string[],
  matches: (transaction: TransactionEnd) => boolean,
  backwards = false,
): WalQuery<TransactionEnd | null> {
  for (const name of backwards ? names.toReversed() : names) {
    const transactions = yield* transactionsOf(inventory, name);
    const found = backwards ? transactions.findLast(matches) : transactions.find(matches);
    if (found) return found;
  }
  return null;
}

/** True if the segment's tails give less than was stored, or than the running server has sent. */
export function lacksTails(
  { local, system }: Inventory,
  { source, segment, timeline, summary }: ScannedSegment,
): boolean {
  if (source.lostUntil) return true;
  if (source.kind !== 'tail' || !local?.running || local.timeline !== timeline || !summary.last) return false;
  // A flush ends with a record or with a page, and a tail leaves out an unfinished record.
  const endsRecord = local.reached % 8192n !== 0n;
  return (
    endsRecord && segmentOf(local.reached, system.segmentSize) === segment && summary.last.end + 7n < local.reached
  );
}
