import type { Catalogue, Reading } from '../../archive/catalogue';
import { findTransaction, follow, hasEffect, lastRecord, nameOn, type Step, type Trace } from '../../archive/trace';
import { type Line, lineHolds, tipOf } from '../../postgres/history';
import { formatLsn, type Lsn, parseLsn, segmentName, segmentOf } from '../../postgres/lsn';
import { versionOf } from '../../postgres/versions';
import type { RecordPosition, TransactionEnd, WalEvent } from '../../postgres/wal/types';
import type { BackupRecord } from '../../repository/backups';
import { toIso } from '../../text/moment';
import type { Target } from '../../text/target';
import type { Cut } from './cut';
import { unreachable } from './refusal';
import type { Commit, Plan, Stop } from './types';

interface Choice {
  target: Target;
  line: Line;
  backup: BackupRecord;
  trace: Trace;
  cut: Cut;
  liveTimeline: number;
}

const LOOK_AHEAD_SEGMENTS = 64;
/** Replay keeps up to `max_wal_size` of fetched segments, which is this by default. */
const WAL_ROOM = 2 ** 30;

function commitOf(transaction: TransactionEnd | null): Commit | null {
  if (!transaction) return null;
  const { xid, time, lsn, kind } = transaction;
  return { xid, time: toIso(time), lsn: formatLsn(lsn), ...(kind === 'prepare' && { prepared: true }) };
}

/** The first transaction that a cut leaves out; or, if the WAL breaks or runs on too long before one, a doubt. */
function* firstFrom(
  catalogue: Catalogue,
  { line, trace, cut }: Choice,
): Reading<{ lost: TransactionEnd | null; doubt?: string }> {
  const isLost = (transaction: TransactionEnd): boolean => transaction.lsn >= cut.until && hasEffect(transaction);
  const horizon = (trace.steps.at(-1) as Step).segment + LOOK_AHEAD_SEGMENTS;
  for (let { steps, stop } = trace; ;) {
    const names = steps.filter(({ summary }) => (summary.last?.lsn ?? 0n) >= cut.until).map(({ name }) => name);
    const lost = yield* findTransaction(catalogue, names, isLost);
    if (lost || stop.why === 'end') return { lost };
    if ('name' in stop) return { lost, doubt: `After the target, WAL segment ${stop.name} ${stop.problem}` };
    const { segment } = steps.at(-1) as Step;
    if (segment >= horizon)
      return { lost, doubt: `Only ${LOOK_AHEAD_SEGMENTS} WAL segments after the target were read` };
    const enough = (step: Step): boolean => step.summary.transactions !== null || step.segment >= horizon;
    ({ steps, stop } = yield* follow(catalogue, line, segment + 1, enough));
  }
}

/** What to tell PostgreSQL, and the position that replay must then reach. */
function* chooseStop(
  catalogue: Catalogue,
  choice: Choice,
  names: string[],
  kept: TransactionEnd | null,
): Reading<[Stop, Lsn]> {
  const { backup, cut, trace, line } = choice;
  const consistent = parseLsn(backup.stopLsn);
  const beyond = (record: RecordPosition | null): record is RecordPosition =>
    record !== null && record.end > consistent;
  if (versionOf(catalogue.system.major).lsnTarget) {
    const record = cut.record ?? kept;
    if (beyond(record)) return [{ at: 'lsn', lsn: formatLsn(record.lsn) }, record.end];
  } else if (choice.target.kind === 'latest' && kept?.kind !== 'commit' && beyond(kept)) {
    // No target stops after a PREPARE TRANSACTION.
    return [{ at: 'end' }, cut.until];
  } else {
    const decides = ({ lsn, kind }: TransactionEnd): boolean =>
      lsn < cut.until && kind !== 'abort' && kind !== 'prepare';
    const commit = yield* findTransaction(catalogue, names, decides, true);
    if (commit && beyond(commit)) return [{ at: 'xid', xid: commit.xid }, commit.end];
  }
  // Replay that is consistent before it begins notices a target only on reading one more record.
  const next = nameOn(catalogue, line, (trace.steps.at(-1) as Step).segment + 1);
  const more =
    backup.source === 'primary' || beyond(lastRecord(trace.steps)) || catalogue.wal.get(next)?.kind === 'segment';
  return [{ at: more ? 'consistency' : 'end' }, consistent];
}

function walOf(steps: Step[]): Plan['wal'] {
  const wal: Plan['wal'] = { archived: [], unarchived: [], segments: steps.length };
  for (const { name, segment, timeline, source, summary } of steps) {
    const run = wal.archived.at(-1);
    if (source.kind !== 'segment') wal.unarchived.push({ name, whole: summary.ending !== 'open' });
    else if (run?.timeline === timeline && run.to === segment - 1) run.to = segment;
    else wal.archived.push({ timeline, from: segment, to: segment });
  }
  return wal;
}

/** The segments that `wal-fetch` must find. */
export function archivedNames({ wal, system }: Plan): string[] {
  return wal.archived.flatMap(({ timeline, from, to }) =>
    Array.from({ length: to - from + 1 }, (_, index) => segmentName(timeline, from + index, system.segmentSize)),
  );
}

function warningsOf(
  { local }: Catalogue,
  { target, line, trace, liveTimeline }: Choice,
  events: WalEvent[],
  lost: TransactionEnd | null,
): string[] {
  const warnings: string[] = [];
  const end = lastRecord(trace.steps)?.end ?? 0n;
  if (
    target.kind === 'latest' &&
    local?.running === false &&
    local.timeline === tipOf(line).timeline &&
    local.reached > end
  ) {
    warnings.push(
      `The cluster had written WAL up to ${formatLsn(local.reached)} at least, but only that up to ${formatLsn(end)} is left. ` +
        'What was committed in between is lost.',
    );
  }
  if (tipOf(line).timeline !== liveTimeline) {
    warnings.push(
      `The target lies on timeline ${tipOf(line).timeline}, so all that was committed on timeline ${liveTimeline}, the live one, is left out from where the two parted.`,
    );
  } else if (target.kind === 'latest' && local && !lineHolds(line, local.timeline, local.reached)) {
    warnings.push(
      `The data directory has written on timeline ${local.timeline}, which this leaves out. --timeline ${local.timeline} follows it.`,
    );
  }
  const last = events.findLast((event) => 'xid' in event);
  if (last && (last.kind === 'database-invalidated' || last.xid === lost?.xid)) {
    warnings.push(
      `A DROP DATABASE is under way at this moment, and has spoilt its database. To keep that, use --before ${last.xid || 'XID'}.`,
    );
  }
  return warnings;
}

/** The plan for a cut; null if this backup already holds a transaction that the cut leaves out. */
export function* describePlan(catalogue: Catalogue, choice: Choice): Reading<Plan | null> {
  const { target, backup, trace, cut, liveTimeline } = choice;
  const { system } = catalogue;
  const [start, consistent] = [parseLsn(backup.startLsn), parseLsn(backup.stopLsn)];
  const { lost, doubt } = yield* firstFrom(catalogue, choice);
  const harmed = target.kind === 'xid' && cut.until < consistent;
  if (harmed || (lost && lost.lsn < consistent)) return null;

  const names = trace.steps.filter(({ summary }) => (summary.first?.lsn ?? 0n) < cut.until).map(({ name }) => name);
  const kept = yield* findTransaction(catalogue, names, (end) => end.lsn < cut.until && hasEffect(end), true);
  const [stop, end] = yield* chooseStop(catalogue, choice, names, kept);
  const steps = trace.steps.filter(({ segment }) => segment <= segmentOf(end - 1n, system.segmentSize));
  const events = steps.flatMap(({ summary }) => summary.events).filter(({ lsn }) => lsn >= start && lsn < end);

  const limits = { ...backup.limits };
  for (const event of events) {
    if (event.kind !== 'parameters') continue;
    if (event.walLevelMinimal) {
      const flags = `--lsn ${formatLsn(event.lsn)} --exclusive --timeline ${tipOf(choice.line).timeline}`;
      const hint = `The nearest moment before that is ${flags}\nFor later ones, take a new backup.`;
      throw unreachable(
        target,
        'on the way the server ran with wal_level=minimal, which leaves changes out of the WAL',
        hint,
      );
    }
    for (const [name, value] of Object.entries(event.limits)) limits[name] = Math.max(limits[name] ?? 0, value);
  }
  const walBytes = steps.length * system.segmentSize;
  const wal = walOf(steps);
  return {
    system,
    target,
    backup,
    timeline: (steps.at(-1) as Step).timeline,
    liveTimeline,
    stop,
    endLsn: formatLsn(end),
    lastKept: commitOf(kept),
    firstLost: commitOf(lost),
    wal,
    newTablespaces: events.flatMap((event) =>
      event.kind === 'tablespace-created' && event.path !== ''
        ? [{ oid: event.oid, path: event.path, lsn: formatLsn(event.lsn) }]
        : [],
    ),
    limits,
    fetchBytes: steps.reduce(
      (sum, { source }) => sum + source.size,
      catalogue.backups.reduce(
        (sum, { id, storedBytes }) => sum + (id === backup.id || backup.needs.includes(id) ? storedBytes : 0),
        0,
      ),
    ),
    diskBytes:
      backup.databaseBytes + Math.min(walBytes, WAL_ROOM) + (wal.unarchived.length * 2 + 2) * system.segmentSize,
    warnings: [
      ...warningsOf(catalogue, choice, events, lost),
      ...(doubt ? [`${doubt}, so later commits may be lost unseen.`] : []),
    ],
  };
}
