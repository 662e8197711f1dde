import { segmentOf } from '../postgres/lsn';
import { lineageHolds, tipOf } from '../postgres/timeline-history';
import type { TransactionEnd } from '../postgres/wal/types';
import type { BackupRecord } from '../repository/backups';
import { fromIso, type Moment } from '../text/moment';
import { backupsOn, findTransaction, hasEffect, nameOn, segmentsOn } from './follow-wal';
import { consistentAt, type Inventory, lineageTo, scanOf, type WalQuery } from './inventory';
import { LISTED_AT_ENDS } from './wal-sources';

/** From `since` until the next period, the real primary wrote this timeline. */
export interface LivePeriod {
  since: Moment;
  timeline: number;
}

/** Two timelines that were written at the same time, and that nothing decides between. The lower comes first. */
export interface SplitBrain {
  since: Moment;
  branches: { timeline: number; lastCommit: TransactionEnd }[];
}

export interface LivePeriods {
  /** Oldest first; empty only when there is no backup. */
  periods: LivePeriod[];
  /** Timelines that began without pgtide. One that its parent outlived is a copy's; any other is taken for a failover. */
  copies: number[];
  assumed: number[];
  /** The copies that may be a failover after all, since they outlived their rival in turn. */
  splitBrains: SplitBrain[];
}

const SEARCHED_SEGMENTS = LISTED_AT_ENDS;

function isOfPrimary({ source }: BackupRecord): boolean {
  return source === 'primary';
}

/** The files that a timeline wrote itself. */
function ownNames(inventory: Inventory, timeline: number): string[] {
  const lineage = lineageTo(inventory, timeline);
  const first = segmentOf(tipOf(lineage).begin, inventory.system.segmentSize);
  return segmentsOn(inventory, lineage).flatMap((segment) =>
    segment >= first ? [nameOn(inventory, lineage, segment)] : [],
  );
}

function lastCommitOn(inventory: Inventory, timeline: number): WalQuery<TransactionEnd | null> {
  return findTransaction(inventory, ownNames(inventory, timeline).slice(-SEARCHED_SEGMENTS), hasEffect, true);
}

/** When a timeline that pgtide did not make took over, and which other timeline went on committing, if one did. */
function* takeover(
  inventory: Inventory,
  timeline: number,
  known: LivePeriod[],
): WalQuery<{ since: Moment; rival?: SplitBrain['branches'][number] } | null> {
  const lineage = lineageTo(inventory, timeline);
  const [parent, fork] = [lineage.at(-2)?.timeline, tipOf(lineage).begin];
  const own = ownNames(inventory, timeline).slice(0, SEARCHED_SEGMENTS);
  if (parent === undefined || own[0] === undefined) return null;
  const first = yield* findTransaction(inventory, own, ({ lsn }) => lsn >= fork);
  const began = first?.time ?? (yield* scanOf(inventory, own[0]))?.summary.maxTime;
  if (!began) return null;

  // After two promotions from one parent, the rival is a sibling.
  const live =
    known
      .filter(({ since }) => since <= began)
      .sort((a, b) => a.since - b.since)
      .at(-1)?.timeline ?? parent;
  const sibling = lineageHolds(lineage, live, 0n) ? null : yield* lastCommitOn(inventory, live);
  if (sibling && sibling.time > began) return { since: began, rival: { timeline: live, lastCommit: sibling } };
  const last = yield* lastCommitOn(inventory, parent);
  if (last && last.lsn >= fork)
    return { since: began, rival: last.time > began ? { timeline: parent, lastCommit: last } : undefined };
  // The parent committed nothing past the fork, so from its last commit on both lineages hold the same data.
  const earlier = known.filter(({ since }) => since < began).map(({ since }) => since);
  return { since: Math.min(Math.max(last?.time ?? 0, ...earlier) + 1, began) };
}

/** Whatever the clock said, a timeline comes after the start of its ancestors, and after the backups that it descends from. */
function inOrderOfDescent(inventory: Inventory, events: LivePeriod[]): LivePeriod[] {
  const ordered: LivePeriod[] = [];
  for (const { timeline, since } of events.toSorted((a, b) => a.timeline - b.timeline || a.since - b.since)) {
    const ancestors = lineageTo(inventory, timeline).slice(0, -1);
    const before = [
      ...ancestors.flatMap((ancestor) => ordered.find((period) => period.timeline === ancestor.timeline)?.since ?? []),
      ...backupsOn(inventory, ancestors)
        .filter(isOfPrimary)
        .map(({ startedAt }) => fromIso(startedAt)),
    ];
    ordered.push({ timeline, since: Math.max(since, ...before.map((moment) => moment + 1)) });
  }
  return ordered.sort((a, b) => a.since - b.since);
}

/** Which timeline was live when: from pgtide's own records, from backups, and else from what the WAL shows. */
export function* findLivePeriods(inventory: Inventory): WalQuery<LivePeriods> {
  const { records, backups, local, replaying } = inventory;
  const events: LivePeriod[] = [
    ...records.map(({ at, timeline }) => ({ since: fromIso(at), timeline })),
    ...backups.filter(isOfPrimary).map(({ startedAt, timeline }) => ({ since: fromIso(startedAt), timeline })),
  ];
  const vouchedUntil = local?.running ? Infinity : Math.max(...events.map(({ since }) => since));
  // A standby may lag behind a failover, and a stopped server may have lost one, so their backups speak only where nothing else can.
  for (const [index, backup] of backups.entries()) {
    const { timeline, startedAt } = backup;
    if (!isOfPrimary(backup) && (index === 0 || (timeline > 1 && !inventory.histories.has(timeline))))
      events.push({ since: Math.min(fromIso(startedAt), consistentAt(backup) - 1e6), timeline });
  }
  // Each record names a timeline that pgtide began, and one that it found live, which a failover may have begun.
  // A rollback that could begin a timeline of its own names two that pgtide began.
  const recorded = new Set(
    records.flatMap(({ kind, timeline, abandons }) =>
      kind === 'recovery' ? [timeline] : [abandons, ...(timeline > (abandons ?? 0) ? [timeline] : [])],
    ),
  );
  const witnessed = [
    ...records.flatMap(({ kind, timeline, abandons }) => (kind === 'recovery' ? (abandons ?? []) : timeline)),
    ...(replaying ? [replaying] : []),
    ...[...backups, ...(local?.running ? [local] : [])].map(({ timeline }) => timeline),
  ].map((timeline) => lineageTo(inventory, timeline));
  const copies: number[] = [];
  const assumed: number[] = [];
  const splitBrains: SplitBrain[] = [];
  for (const timeline of [...inventory.histories.keys()].sort((a, b) => a - b)) {
    if (recorded.has(timeline)) continue;
    const found = yield* takeover(inventory, timeline, events);
    if (!found) continue;
    const proven = witnessed.some((lineage) => lineageHolds(lineage, timeline, 0n));
    const parent = lineageTo(inventory, timeline).at(-2)?.timeline ?? 0;
    const { since, rival } = found;
    if (!proven && (rival || local?.running || copies.includes(parent))) {
      copies.push(timeline);
      const lastCommit = rival && vouchedUntil < since && (yield* lastCommitOn(inventory, timeline));
      if (lastCommit && lastCommit.time > rival.lastCommit.time)
        splitBrains.push({ since, branches: [rival, { timeline, lastCommit }] });
      continue;
    }
    if (!proven) assumed.push(timeline);
    // Whatever the clock said, it took over before its own backups.
    const own = backups.filter((backup) => isOfPrimary(backup) && backup.timeline === timeline);
    events.push({ since: Math.min(since, ...own.map(({ startedAt }) => fromIso(startedAt))), timeline });
  }
  const periods = inOrderOfDescent(inventory, events);
  if (local?.running && local.idleUntil) periods.push({ since: local.idleUntil, timeline: local.timeline });
  return {
    periods: periods.filter((period, index) => period.timeline !== periods[index - 1]?.timeline),
    copies,
    assumed,
    splitBrains,
  };
}

export function timelineAt({ periods }: LivePeriods, moment: Moment): number {
  return (periods.findLast(({ since }) => since <= moment) ?? periods[0])?.timeline ?? 1;
}
