import { segmentOf, timelineOfName } from '../postgres/lsn';
import { type Lineage, timelineOfSegment, tipOf } from '../postgres/timeline-history';
import { segmentsOfBackup } from '../repository/backups';
import { type Moment, toIso } from '../text/moment';
import { backupsOn, coveredUntil, nameOn, segmentsOn } from './follow-wal';
import {
  consistentAt,
  currentAt,
  type Inventory,
  lineageTo,
  needFolders,
  scanOf,
  segmentsOfFolder,
  unlistedBetween,
  type WalQuery,
} from './inventory';
import { findLivePeriods } from './live-timeline';

/** Every moment from `from` to `to` can be recovered. A kept backup without later WAL has `from` equal to `to`. */
export interface Span {
  timeline: number;
  from: string;
  to: string;
}

/** Segments that should be in the archive and are not. */
export interface Gap {
  /** The one that `firstMissing` belongs to. */
  timeline: number;
  firstMissing: string;
  segments: number;
  /** The last moment before it that can be recovered, and the first after it; null until a backup has bridged it. */
  from: string;
  to: string | null;
  /** It cuts the present off from every backup. */
  open: boolean;
}

export interface Coverage {
  liveTimeline: number | null;
  spans: Span[];
  gaps: Gap[];
  /** The latest moment that the live timeline or its ancestors give back; null if no backup leads to it. */
  recoverableUntil: string | null;
}

/** The first segment that a running primary has not let go of. It takes all earlier ones for archived. */
export interface Frontier {
  timeline: number;
  segment: number;
}

const SEARCHED_SEGMENTS = 256;

/** Unbroken segments that begin with a backup. */
interface Run {
  first: number;
  last: number;
  /** The moments that its first backup gives by itself. */
  from: Moment;
  to: Moment;
  /** The first segment that is absent, or there only in part. */
  lacks: number;
  /** Whether the lineage has segments beyond it, and which is next. */
  resumesAt: number | undefined;
}

/** Neighbouring segments that are at hand: one that is listed, or those of a folder that is known to be full. */
interface Stretch {
  first: number;
  last: number;
  isWhole: boolean;
}

function stretchesOn(inventory: Inventory, lineage: Lineage): Stretch[] {
  const { wal, unlisted, system } = inventory;
  const stretches = segmentsOn(inventory, lineage).map((segment) => ({
    first: segment,
    last: segment,
    isWhole: wal.get(nameOn(inventory, lineage, segment))?.kind === 'segment',
  }));
  for (const folder of [...(unlisted?.folders ?? [])].filter((name) => unlisted?.full.has(name))) {
    const [first, last] = segmentsOfFolder(inventory, folder);
    if (timelineOfSegment(lineage, first, system.segmentSize) === timelineOfName(folder))
      stretches.push({ first, last, isWhole: true });
  }
  return stretches.sort((a, b) => a.first - b.first);
}

function* runsOn(inventory: Inventory, lineage: Lineage): WalQuery<Run[]> {
  const { system, unlisted } = inventory;
  const backups = backupsOn(inventory, lineage);
  const oldest = Math.min(...backups.map((backup) => segmentsOfBackup(backup, system)[0]));
  // A full folder stands for its segments, unless the lineage changes timelines within it.
  const speaksForItself = (folder: string): boolean =>
    !!unlisted?.full.has(folder) &&
    new Set(segmentsOfFolder(inventory, folder).map((end) => timelineOfSegment(lineage, end, system.segmentSize)))
      .size === 1;
  yield* needFolders(unlistedBetween(inventory, oldest, Infinity).filter((folder) => !speaksForItself(folder)));
  const present = stretchesOn(inventory, lineage);
  const runs: Run[] = [];
  for (const backup of backups) {
    const [first, consistent] = segmentsOfBackup(backup, system);
    if (consistent <= (runs.at(-1)?.last ?? -1)) continue;
    let index = present.findIndex((stretch) => stretch.first <= first && first <= stretch.last);
    if (index < 0) continue;
    const goesOn = ({ last, isWhole }: Stretch): boolean =>
      present[index + 1]?.first === last + 1 && (last < consistent || isWhole);
    while (goesOn(present[index]!)) index++;
    const { last, isWhole } = present[index]!;
    if (last < consistent) continue;
    const lacks = isWhole ? last + 1 : last;
    runs.push({
      first,
      last,
      lacks,
      from: consistentAt(backup),
      to: currentAt(backup),
      resumesAt: present[index + 1]?.first,
    });
  }
  return runs;
}

/** A run whose last segments all say nothing, as damaged ones do, promises no more than its first backup. */
function* endOf(inventory: Inventory, lineage: Lineage, run: Run): WalQuery<Moment> {
  for (let segment = run.last; segment >= Math.max(run.first, run.last - SEARCHED_SEGMENTS); segment--) {
    const scan = yield* scanOf(inventory, nameOn(inventory, lineage, segment));
    if (scan && coveredUntil(scan) > 0) return Math.max(coveredUntil(scan), run.to);
  }
  return run.to;
}

function isExpired({ horizons, system }: Inventory, lineage: Lineage, segment: number): boolean {
  const horizon = horizons.get(timelineOfSegment(lineage, segment, system.segmentSize)) ?? 0n;
  return segment < segmentOf(horizon, system.segmentSize);
}

/**
 * What the listing promises. It reads only the ends of each span: damage within one is for `verify` to find.
 * A `frontier`, taken before the listing, shows WAL that was lost at the very end, and excuses a hole that is yet to fill.
 */
export function* findCoverage(inventory: Inventory, frontier: Frontier | null = null): WalQuery<Coverage> {
  const { periods } = yield* findLivePeriods(inventory);
  const spans: Span[] = [];
  const gaps = new Map<string, Gap>();
  let recoverableUntil: string | null = null;
  for (const [index, period] of periods.entries()) {
    const lineage = lineageTo(inventory, period.timeline);
    const { timeline } = tipOf(lineage);
    const runs = yield* runsOn(inventory, lineage);
    const letGo = frontier?.timeline === timeline ? frontier.segment : undefined;
    recoverableUntil = null;
    for (const [position, run] of runs.entries()) {
      const end = yield* endOf(inventory, lineage, run);
      recoverableUntil = toIso(end);
      const from = index === 0 ? run.from : Math.max(run.from, period.since);
      const to = Math.min(end, (periods[index + 1]?.since ?? Infinity) - 1);
      if (from <= to) spans.push({ timeline, from: toIso(from), to: toIso(to) });
      const resumesAt = run.resumesAt ?? letGo;
      const next = runs[position + 1];
      const open = !next && index === periods.length - 1;
      // A rollback may make a timeline live again whose WAL has expired.
      if (resumesAt === undefined || (!open && isExpired(inventory, lineage, resumesAt - 1))) continue;
      const firstMissing = nameOn(inventory, lineage, run.lacks);
      if (run.lacks >= (letGo ?? Infinity)) {
        gaps.delete(firstMissing);
        continue;
      }
      const segments = resumesAt - run.lacks;
      gaps.set(firstMissing, {
        timeline: timelineOfName(firstMissing),
        firstMissing,
        segments,
        from: toIso(end),
        to: next ? toIso(next.from) : (gaps.get(firstMissing)?.to ?? null),
        open,
      });
    }
  }
  return { liveTimeline: periods.at(-1)?.timeline ?? null, spans, gaps: [...gaps.values()], recoverableUntil };
}
