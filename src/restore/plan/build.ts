import {
  findTransaction,
  followWalOn,
  hasEffect,
  lacksTails,
  lastRecord,
  type ScannedSegment,
} from '../../history/follow-wal';
import { type Inventory, lineageTo, type WalQuery } from '../../history/inventory';
import { formatLsn, type Lsn, parseLsn, segmentName, segmentOf } from '../../postgres/lsn';
import { lineageHolds, tipOf } from '../../postgres/timeline-history';
import type { TransactionEnd, WalEvent } from '../../postgres/wal/types';
import { toIso } from '../../text/moment';
import { clockWarnings } from './clock';
import { targetUnreachable } from './refusal';
import { chooseStop } from './stop';
import type { Commit, Plan, Route } from './types';

const LOOK_AHEAD_SEGMENTS = 64;
/** Replay keeps up to `max_wal_size` of fetched segments, which is this by default. */
const WAL_SPACE = 2 ** 30;

function commitOf(transaction: TransactionEnd | null): Commit | null {
  if (!transaction) return null;
  const { xid, time, lsn, kind } = transaction;
  return { xid, time: toIso(time), lsn: formatLsn(lsn), ...(kind === 'prepare' && { prepared: true }) };
}

/** The first transaction that a cut leaves out; or, if the WAL breaks or runs on too long before one, a doubt. */
function* firstFrom(
  inventory: Inventory,
  { lineage, range, cut }: Route,
): WalQuery<{ lost: TransactionEnd | null; doubt?: string }> {
  const isLost = (transaction: TransactionEnd): boolean => transaction.lsn >= cut.until && hasEffect(transaction);
  const lastToRead = (range.scanned.at(-1) as ScannedSegment).segment + LOOK_AHEAD_SEGMENTS;
  for (let [seen, ahead] = [0, range]; ;) {
    const { scanned, stop } = ahead;
    const names = scanned
      .slice(seen)
      .filter(({ summary }) => (summary.last?.lsn ?? 0n) >= cut.until)
      .map(({ name }) => name);
    const lost = yield* findTransaction(inventory, names, isLost);
    if (lost || stop.why === 'end') return { lost };
    if ('name' in stop) return { lost, doubt: `After the target, WAL segment ${stop.name} ${stop.problem}` };
    if ((scanned.at(-1) as ScannedSegment).segment >= lastToRead)
      return { lost, doubt: `Only ${LOOK_AHEAD_SEGMENTS} WAL segments after the target were read` };
    const enough = (scan: ScannedSegment): boolean => scan.summary.transactions !== null || scan.segment >= lastToRead;
    [seen, ahead] = [scanned.length, yield* followWalOn(inventory, lineage, ahead, enough)];
  }
}

/** The time of the recovery that began the live timeline, if it parted from this lineage between the same two transactions. */
function repeatedRecovery(
  inventory: Inventory,
  { lineage, liveTimeline }: Route,
  from: Lsn,
  until?: Lsn,
): string | undefined {
  const record = inventory.records.findLast(({ kind, timeline }) => kind === 'recovery' && timeline === liveTimeline);
  const parent = lineageTo(inventory, liveTimeline).at(-2);
  if (!record || !parent?.end || !lineageHolds(lineage, parent.timeline, from)) return undefined;
  return from <= parent.end && parent.end <= (until ?? parent.end) ? record.at : undefined;
}

function walOf(scanned: ScannedSegment[]): Plan['wal'] {
  const wal: Plan['wal'] = { archived: [], unarchived: [], segments: scanned.length };
  for (const { name, segment, timeline, source, summary } of scanned) {
    const run = wal.archived.at(-1);
    if (source.kind !== 'segment') wal.unarchived.push({ name, whole: summary.ending !== 'open' });
    else if (run?.timeline === timeline && run.to === segment - 1) run.to = segment;
    else wal.archived.push({ timeline, from: segment, to: segment });
  }
  return wal;
}

/** Every segment that replay reads, in order. */
export function replayedNames(plan: Plan): string[] {
  const names = [...archivedNames(plan), ...plan.wal.unarchived.map(({ name }) => name)];
  return names.sort((a, b) => (a.slice(8) < b.slice(8) ? -1 : 1));
}

/** The segments that `wal-fetch` must find. */
export function archivedNames({ wal, system }: Plan): string[] {
  return wal.archived.flatMap(({ timeline, from, to }) =>
    Array.from({ length: to - from + 1 }, (_, index) => segmentName(timeline, from + index, system.segmentSize)),
  );
}

function warningsOf(
  inventory: Inventory,
  { target, lineage, range, liveTimeline }: Route,
  events: WalEvent[],
  lost: TransactionEnd | null,
): string[] {
  const { local } = inventory;
  const warnings: string[] = [];
  const { timeline } = tipOf(lineage);
  const end = lastRecord(range.scanned)?.end ?? 0n;
  if (target.kind === 'latest' && local?.running === false && local.timeline === timeline && local.reached > end) {
    warnings.push(
      `The cluster had written WAL up to ${formatLsn(local.reached)} at least, but only that up to ${formatLsn(end)} is left. ` +
        'What was committed in between is lost.',
    );
  }
  const final = range.scanned.at(-1) as ScannedSegment;
  if (target.kind === 'latest' && lacksTails(inventory, final)) {
    warnings.push(
      `More of WAL segment ${final.name} was streamed than can be read, since one of its tails is damaged or gone. ` +
        `What was committed after ${formatLsn(end)} is lost.`,
    );
  }
  if (timeline !== liveTimeline) {
    warnings.push(
      `The target lies on timeline ${timeline}, so what was committed on timeline ${liveTimeline}, the live one, is left out.`,
    );
  } else if (target.kind === 'latest' && local && !lineageHolds(lineage, local.timeline, local.reached)) {
    warnings.push(
      `The data directory has written on timeline ${local.timeline}, which this leaves out. --timeline ${local.timeline} follows it.`,
    );
  }
  const last = events.findLast((event) => event.kind === 'database-invalidated' || event.kind === 'database-dropped');
  if (last && (last.kind === 'database-invalidated' || last.xid === lost?.xid)) {
    warnings.push(
      `A DROP DATABASE is under way at this moment, and has spoilt its database. To keep that, use --before ${last.xid || 'XID'}.`,
    );
  }
  return warnings;
}

/** The plan for a cut; null if this backup already holds a transaction that the cut leaves out. */
export function* buildPlan(inventory: Inventory, route: Route): WalQuery<Plan | null> {
  const { target, backup, range, cut, liveTimeline } = route;
  const { system } = inventory;
  const [start, consistent] = [parseLsn(backup.startLsn), parseLsn(backup.stopLsn)];
  const { lost, doubt } = yield* firstFrom(inventory, route);
  const harmed = target.kind === 'xid' && cut.until < consistent;
  if (harmed || (lost && lost.lsn < consistent)) return null;

  const names = range.scanned.filter(({ summary }) => (summary.first?.lsn ?? 0n) < cut.until).map(({ name }) => name);
  const kept = yield* findTransaction(inventory, names, (end) => end.lsn < cut.until && hasEffect(end), true);
  const { stop, end, readsTo = end } = yield* chooseStop(inventory, route, { kept, lost });
  const scanned = range.scanned.filter(({ segment }) => segment <= segmentOf(readsTo - 1n, system.segmentSize));
  const events = scanned.flatMap(({ summary }) => summary.events).filter(({ lsn }) => lsn >= start && lsn < end);

  const limits = { ...backup.limits };
  for (const event of events) {
    if (event.kind !== 'parameters') continue;
    if (event.walLevelMinimal) {
      const flags = `--lsn ${formatLsn(event.lsn)} --exclusive --timeline ${tipOf(route.lineage).timeline}`;
      const hint = `The nearest moment before that is ${flags}\nFor later ones, take a new backup.`;
      throw targetUnreachable(
        target,
        'on the way the server ran with wal_level=minimal, which leaves changes out of the WAL',
        hint,
      );
    }
    for (const [name, value] of Object.entries(event.limits)) limits[name] = Math.max(limits[name] ?? 0, value);
  }
  const walBytes = scanned.length * system.segmentSize;
  const wal = walOf(scanned);
  const needed = inventory.backups.filter(({ id }) => id === backup.id || backup.needs.includes(id));
  const backupBytes = needed.reduce((sum, { storedBytes }) => sum + storedBytes, 0);
  return {
    system,
    target,
    backup,
    timeline: (scanned.at(-1) as ScannedSegment).timeline,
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
    fetchBytes: scanned.reduce((sum, { source }) => sum + source.size, backupBytes),
    diskBytes:
      backup.databaseBytes + Math.min(walBytes, WAL_SPACE) + (wal.unarchived.length * 2 + 2) * system.segmentSize,
    repeats: repeatedRecovery(inventory, route, kept?.end ?? consistent, lost?.lsn),
    warnings: [
      ...warningsOf(inventory, route, events, lost),
      ...(yield* clockWarnings(inventory, route, kept, lost)),
      ...(doubt ? [`${doubt}, so later commits may be lost unseen.`] : []),
    ],
  };
}
