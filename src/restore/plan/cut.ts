import {
  coveredUntil,
  findTransaction,
  followWal,
  followWalOn,
  hasEffect,
  isCommit,
  lacksTails,
  lastRecord,
  type ScannedSegment,
  type WalRange,
} from '../../history/follow-wal';
import { currentAt, type Inventory, recordsOf, type WalQuery } from '../../history/inventory';
import { type Lsn, parseLsn, segmentOf } from '../../postgres/lsn';
import { type Lineage, tipOf } from '../../postgres/timeline-history';
import { withoutPageHeader } from '../../postgres/wal/header';
import type { RecordPosition, TransactionEnd } from '../../postgres/wal/types';
import { type BackupRecord, segmentsOfBackup } from '../../repository/backups';
import { fromIso, type Moment } from '../../text/moment';
import type { Target } from '../../text/target';
import type { Found } from './search';

/** Where a target cuts the WAL: transactions that end before `until` are kept. */
export interface Cut {
  until: Lsn;
  /** The record to stop after, where the target names one. Otherwise `chooseStop` finds one. */
  record?: RecordPosition;
}

/** The last moment that a time target includes. */
export function momentOf({ time, exclusive }: Extract<Target, { kind: 'time' }>): Moment {
  return fromIso(time) - (exclusive ? 1 : 0);
}

/** DROP DATABASE does its harm before it commits: it marks the database invalid, and then removes the files. */
function firstHarm(scanned: ScannedSegment[], xid: number, commit: Lsn): Lsn {
  const events = scanned.flatMap(({ summary }) => summary.events).filter(({ lsn }) => lsn < commit);
  const drop = events.find((event) => event.kind === 'database-dropped' && event.xid === xid);
  if (drop?.kind !== 'database-dropped') return commit;
  const invalidation = events.findLast(
    (event) => event.kind === 'database-invalidated' && event.lsn < drop.lsn && (event.oid ?? drop.oid) === drop.oid,
  );
  return (invalidation ?? drop).lsn;
}

/** True if the range holds all that the cluster in the data directory had committed by then. */
function isSettled(inventory: Inventory, lineage: Lineage, { scanned, stop }: WalRange, moment: Moment): boolean {
  const [{ local, system }, last] = [inventory, scanned.at(-1)];
  if (stop.why !== 'end' || !local?.idleUntil || local.reached === 0n) return false;
  const reached =
    !!last && last.segment >= segmentOf(local.reached - 1n, system.segmentSize) && !lacksTails(inventory, last);
  return reached && local.timeline === tipOf(lineage).timeline && moment <= local.idleUntil;
}

/** As in PostgreSQL, an inclusive target takes in the first record that starts at the position or after it. */
function* recordFrom(inventory: Inventory, scanned: ScannedSegment[], lsn: Lsn): WalQuery<RecordPosition | null> {
  const scan = scanned.find(({ summary }) => (summary.last?.lsn ?? -1n) >= lsn);
  for (const record of scan ? yield* recordsOf(inventory, scan.name) : []) if (record.lsn >= lsn) return record;
  return null;
}

/**
 * Only a commit dated after the moment ends the search: the times of files and checkpoints say nothing of asynchronous
 * commits. A PREPARE or an abort that is dated later is left out too, unless something that is kept follows it.
 */
function* cutAtTime(
  inventory: Inventory,
  lineage: Lineage,
  start: WalRange,
  moment: Moment,
): WalQuery<{ range: WalRange; until: Lsn; isPassed: boolean }> {
  const hasLater = ({ summary }: ScannedSegment): boolean => (summary.transactions?.maxTime ?? 0) > moment;
  const namesOf = (scanned: ScannedSegment[]): string[] => scanned.map(({ name }) => name);
  const isLater = ({ time }: TransactionEnd): boolean => time > moment;
  let range = start;
  let first: TransactionEnd | null;
  for (let searched = 0; ; range = yield* followWalOn(inventory, lineage, range, hasLater)) {
    const names = namesOf(range.scanned.slice(searched).filter(hasLater));
    first = yield* findTransaction(inventory, names, (end) => isCommit(end) && isLater(end));
    searched = range.scanned.length;
    if (first || range.stop.why !== 'enough') break;
  }
  const limit = first?.lsn ?? lastRecord(range.scanned)?.end ?? 0n;
  const isKept = (end: TransactionEnd): boolean => hasEffect(end) && !isLater(end) && end.lsn < limit;
  const kept = yield* findTransaction(inventory, namesOf(range.scanned), isKept, true);
  const next = yield* findTransaction(
    inventory,
    namesOf(range.scanned.filter(hasLater)),
    (end) => isLater(end) && end.lsn > (kept?.lsn ?? 0n),
  );
  return { range, until: next?.lsn ?? limit, isPassed: first !== null };
}

/** Follows the WAL from a backup to the target. No cut means that the WAL falls short of one or the other. */
export function* findCut(
  inventory: Inventory,
  lineage: Lineage,
  backup: BackupRecord,
  target: Target,
  found: Found | null,
): WalQuery<{ range: WalRange; cut: Cut | null }> {
  const consistent = parseLsn(backup.stopLsn);
  const reaches = (scan: ScannedSegment, lsn: Lsn): boolean => (scan.summary.last?.end ?? 0n) >= lsn;
  const until = (enough: (scan: ScannedSegment) => boolean): WalQuery<WalRange> => {
    let met = false;
    return followWal(inventory, lineage, segmentsOfBackup(backup, inventory.system)[0], (scan) => {
      met ||= enough(scan);
      return met && reaches(scan, consistent);
    });
  };
  const ifEnough = (range: WalRange, cut: Cut): { range: WalRange; cut: Cut | null } => ({
    range,
    cut: range.stop.why === 'enough' ? cut : null,
  });

  switch (target.kind) {
    case 'immediate':
      return ifEnough(yield* until(() => true), { until: consistent });
    case 'latest': {
      const range = yield* until(() => false);
      const record = lastRecord(range.scanned);
      const whole = range.stop.why === 'end' && record && record.end >= consistent;
      return { range, cut: whole ? { until: record.end, record } : null };
    }
    case 'lsn': {
      const lsn = parseLsn(target.lsn);
      const before = withoutPageHeader(lsn, inventory.system.segmentSize);
      const range = yield* until((scan) =>
        target.exclusive ? reaches(scan, before) : (scan.summary.last?.lsn ?? -1n) >= lsn,
      );
      const last = target.exclusive ? null : yield* recordFrom(inventory, range.scanned, lsn);
      const cut = { until: last ? last.lsn + 1n : lsn };
      const end = lastRecord(range.scanned)?.end ?? 0n;
      const endsThere = range.stop.why === 'end' && end >= before && end >= consistent;
      return endsThere ? { range, cut } : ifEnough(range, cut);
    }
    case 'name':
    case 'xid': {
      const { record } = found as Found;
      const range = yield* until((scan) => reaches(scan, record.end));
      const before = target.kind === 'xid' && target.exclusive;
      return ifEnough(
        range,
        before ? { until: firstHarm(range.scanned, target.xid, record.lsn) } : { until: record.end, record },
      );
    }
    case 'time': {
      const moment = momentOf(target);
      const { range, isPassed, ...cut } = yield* cutAtTime(inventory, lineage, yield* until(() => true), moment);
      // The very end of a backup is always there to be had, however old its last record is.
      const covered =
        isPassed ||
        range.scanned.some((scan) => coveredUntil(scan) >= moment) ||
        isSettled(inventory, lineage, range, moment) ||
        moment <= currentAt(backup);
      return { range, cut: covered && (lastRecord(range.scanned)?.end ?? 0n) >= consistent ? cut : null };
    }
  }
}
