import type { Catalogue, Reading } from '../../archive/catalogue';
import {
  coveredUntil,
  findTransaction,
  follow,
  lastRecord,
  segmentsOfBackup,
  type Step,
  type Trace,
} from '../../archive/trace';
import { type Line, tipOf } from '../../postgres/history';
import { type Lsn, parseLsn, segmentOf } from '../../postgres/lsn';
import type { RecordPosition } from '../../postgres/wal/types';
import type { BackupRecord } from '../../repository/backups';
import { fromIso, type Moment } from '../../text/moment';
import type { Target } from '../../text/target';
import type { Found } from './search';

/** Where a target cuts the WAL: transactions that end before `until` are kept. */
export interface Cut {
  until: Lsn;
  /** The record to stop after, where the target names one. Otherwise replay stops after the last transaction kept. */
  record?: RecordPosition;
}

const LONG_PAGE_HEADER = 40n;

/** The last moment that a time target includes. */
export function momentOf({ time, exclusive }: Extract<Target, { kind: 'time' }>): Moment {
  return fromIso(time) - (exclusive ? 1 : 0);
}

/** DROP DATABASE does its harm before it commits: it marks the database invalid, and then removes the files. */
function firstHarm(steps: Step[], xid: number, commit: Lsn): Lsn {
  const events = steps.flatMap(({ summary }) => summary.events).filter(({ lsn }) => lsn < commit);
  const drop = events.find((event) => event.kind === 'database-dropped' && event.xid === xid);
  if (drop?.kind !== 'database-dropped') return commit;
  const invalidation = events.findLast(
    (event) => event.kind === 'database-invalidated' && event.lsn < drop.lsn && (event.oid ?? drop.oid) === drop.oid,
  );
  return (invalidation ?? drop).lsn;
}

/** True if the trace holds all that the cluster in the data directory had committed by then. */
function isSettled({ local, system }: Catalogue, line: Line, { steps, stop }: Trace, moment: Moment): boolean {
  if (stop.why !== 'end' || !local?.settledAt || local.reached === 0n) return false;
  const reached = (steps.at(-1)?.segment ?? -1) >= segmentOf(local.reached - 1n, system.segmentSize);
  return reached && local.timeline === tipOf(line).timeline && moment <= local.settledAt;
}

/** Follows the WAL from a backup to the target. No cut means that the WAL falls short of one or the other. */
export function* findCut(
  catalogue: Catalogue,
  line: Line,
  backup: BackupRecord,
  target: Target,
  found: Found | null,
): Reading<{ trace: Trace; cut: Cut | null }> {
  const consistent = parseLsn(backup.stopLsn);
  const reaches = (step: Step, lsn: Lsn): boolean => (step.summary.last?.end ?? 0n) >= lsn;
  const until = (enough: (step: Step) => boolean): Reading<Trace> => {
    let met = false;
    return follow(catalogue, line, segmentsOfBackup(catalogue, backup)[0], (step) => {
      met ||= enough(step);
      return met && reaches(step, consistent);
    });
  };
  const ifEnough = (trace: Trace, cut: Cut): { trace: Trace; cut: Cut | null } => ({
    trace,
    cut: trace.stop.why === 'enough' ? cut : null,
  });

  switch (target.kind) {
    case 'immediate':
      return ifEnough(yield* until(() => true), { until: consistent });
    case 'latest': {
      const trace = yield* until(() => false);
      const record = lastRecord(trace.steps);
      const whole = trace.stop.why === 'end' && record && record.end >= consistent;
      return { trace, cut: whole ? { until: record.end, record } : null };
    }
    case 'lsn': {
      const lsn = parseLsn(target.lsn);
      // The server reports an insert position past a page's header, where no record ends.
      const slack = lsn % 8192n <= LONG_PAGE_HEADER ? lsn % 8192n : 0n;
      const cut = { until: target.exclusive ? lsn : lsn + 1n };
      // A record that starts at the position counts, and may open the next segment.
      const trace = yield* until((step) => reaches(step, target.exclusive ? lsn - slack : cut.until));
      const end = lastRecord(trace.steps)?.end ?? 0n;
      return trace.stop.why === 'end' && end >= lsn - slack && end >= consistent
        ? { trace, cut }
        : ifEnough(trace, cut);
    }
    case 'name':
    case 'xid': {
      const { record } = found as Found;
      const trace = yield* until((step) => reaches(step, record.end));
      const before = target.kind === 'xid' && target.exclusive;
      return ifEnough(
        trace,
        before ? { until: firstHarm(trace.steps, target.xid, record.lsn) } : { until: record.end, record },
      );
    }
    case 'time': {
      const moment = momentOf(target);
      const trace = yield* until((step) => coveredUntil(step) >= moment);
      const end = lastRecord(trace.steps)?.end ?? 0n;
      // The very end of a backup is always there to be had, however old its last record is.
      const covered =
        trace.stop.why === 'enough' ||
        isSettled(catalogue, line, trace, moment) ||
        moment === fromIso(backup.stoppedAt);
      if (!covered || end < consistent) return { trace, cut: null };
      const later = trace.steps.filter(({ summary }) => (summary.transactions?.maxTime ?? 0) > moment);
      const names = later.map(({ name }) => name);
      const first = yield* findTransaction(catalogue, names, ({ time }) => time > moment);
      return { trace, cut: { until: first?.lsn ?? end } };
    }
  }
}
