import { findTransaction, nameOn } from '../../history/follow-wal';
import { type Inventory, lineageTo, needListed, scanOf, type WalQuery } from '../../history/inventory';
import { findLivePeriods } from '../../history/live-timeline';
import { formatLsn, segmentOf } from '../../postgres/lsn';
import { type Lineage, tipOf } from '../../postgres/timeline-history';
import { type Moment, toIso } from '../../text/moment';

export interface TimelineInfo {
  timeline: number;
  parent: number | null;
  forkLsn: string | null;
  /** The moment in the parent's past that it goes on from; null if the WAL of that time is gone. */
  forkedAt: string | null;
  /** When it first became the live timeline; null for one that never was, such as a copy's. */
  liveSince: string | null;
}

const SEARCHED_SEGMENTS = 4;

/** The time of the last transaction before the fork. */
function* forkMoment(inventory: Inventory, lineage: Lineage): WalQuery<Moment | null> {
  const fork = tipOf(lineage).begin;
  const last = segmentOf(fork - 1n, inventory.system.segmentSize);
  yield* needListed(inventory, last - SEARCHED_SEGMENTS, last);
  for (let segment = last; segment > Math.max(last - SEARCHED_SEGMENTS, 0); segment--) {
    const names = [lineage, lineage.slice(0, -1)].map((on) => nameOn(inventory, on, segment));
    const name = names.find((candidate) => inventory.wal.has(candidate));
    if (name === undefined) continue;
    const summary = (yield* scanOf(inventory, name))?.summary;
    const time =
      (summary?.last?.end ?? 0n) <= fork
        ? summary?.maxTime
        : (yield* findTransaction(inventory, [name], ({ lsn }) => lsn < fork, true))?.time;
    if (time) return time;
  }
  return null;
}

/** Every timeline that the repository knows of, in order. `forks` keeps the fork times that earlier calls found. */
export function* findTimelines(inventory: Inventory, forks: Map<number, Moment>): WalQuery<TimelineInfo[]> {
  const { periods } = yield* findLivePeriods(inventory);
  const tips = [...inventory.histories.keys(), ...periods.map(({ timeline }) => timeline)];
  const ids = new Set(tips.flatMap((tip) => lineageTo(inventory, tip).map(({ timeline }) => timeline)));
  const timelines: TimelineInfo[] = [];
  for (const timeline of [...ids].sort((a, b) => a - b)) {
    const lineage = lineageTo(inventory, timeline);
    const parent = lineage.at(-2)?.timeline ?? null;
    const forked = parent === null ? null : (forks.get(timeline) ?? (yield* forkMoment(inventory, lineage)));
    if (forked !== null) forks.set(timeline, forked);
    const period = periods.find((candidate) => candidate.timeline === timeline);
    timelines.push({
      timeline,
      parent,
      forkLsn: parent === null ? null : formatLsn(tipOf(lineage).begin),
      forkedAt: forked === null ? null : toIso(forked),
      liveSince: period ? toIso(period.since) : null,
    });
  }
  return timelines;
}
