import { type Line, timelineOfSegment, tipOf } from '../postgres/history';
import { segmentOf } from '../postgres/lsn';
import { fromIso, type Moment, toIso } from '../text/moment';
import { type Catalogue, lineTo, type Reading, scanOf } from './catalogue';
import { findEras } from './eras';
import { backupsOn, coveredUntil, nameOn, segmentsOfBackup, segmentsOn } from './trace';

/** Every moment from `from` to `to` can be recovered. A kept backup without later WAL has `from` equal to `to`. */
export interface Span {
  timeline: number;
  from: string;
  to: string;
}

/** Segments that should be in the archive and are not. */
export interface Gap {
  timeline: number;
  firstMissing: string;
  segments: number;
  /** The last moment before it that can be recovered, and the first after it; null until a backup has bridged it. */
  from: string;
  to: string | null;
}

export interface Coverage {
  liveTimeline: number | null;
  spans: Span[];
  gaps: Gap[];
}

/** Unbroken segments that begin with a backup. */
interface Run {
  first: number;
  last: number;
  from: Moment;
  /** Whether the line has segments beyond it, and which is next. */
  resumesAt: number | undefined;
}

function runsOn(catalogue: Catalogue, line: Line): Run[] {
  const present = segmentsOn(catalogue, line);
  const isWhole = (segment: number): boolean => catalogue.wal.get(nameOn(catalogue, line, segment))?.kind === 'segment';
  const runs: Run[] = [];
  for (const backup of backupsOn(catalogue, line)) {
    const [first, consistent] = segmentsOfBackup(catalogue, backup);
    if (consistent <= (runs.at(-1)?.last ?? -1)) continue;
    let index = present.indexOf(first);
    if (index < 0) continue;
    let last = first;
    for (; present[index + 1] === last + 1 && (last < consistent || isWhole(last)); index++) last++;
    if (last >= consistent) runs.push({ first, last, from: fromIso(backup.stoppedAt), resumesAt: present[index + 1] });
  }
  return runs;
}

function* endOf(catalogue: Catalogue, line: Line, run: Run): Reading<Moment> {
  for (let segment = run.last; segment >= run.first; segment--) {
    const scan = yield* scanOf(catalogue, nameOn(catalogue, line, segment));
    if (scan && coveredUntil(scan) > 0) return Math.max(coveredUntil(scan), run.from);
  }
  return run.from;
}

function isExpired({ horizons, system }: Catalogue, line: Line, segment: number): boolean {
  const horizon = horizons.get(timelineOfSegment(line, segment, system.segmentSize)) ?? 0n;
  return segment < segmentOf(horizon, system.segmentSize);
}

/** What the listing promises. It reads only the ends of each span: damage within one is for `verify` to find. */
export function* findCoverage(catalogue: Catalogue): Reading<Coverage> {
  const { eras } = yield* findEras(catalogue);
  const spans: Span[] = [];
  const gaps = new Map<string, Gap>();
  for (const [index, era] of eras.entries()) {
    const line = lineTo(catalogue, era.timeline);
    const { timeline } = tipOf(line);
    const runs = runsOn(catalogue, line);
    for (const [position, run] of runs.entries()) {
      const end = yield* endOf(catalogue, line, run);
      const from = index === 0 ? run.from : Math.max(run.from, era.since);
      const to = Math.min(end, (eras[index + 1]?.since ?? Infinity) - 1);
      if (from <= to) spans.push({ timeline, from: toIso(from), to: toIso(to) });
      if (run.resumesAt === undefined || isExpired(catalogue, line, run.resumesAt - 1)) continue;
      const segments = Math.max(run.resumesAt - run.last - 1, 1);
      const firstMissing = nameOn(catalogue, line, run.resumesAt - segments);
      const next = runs[position + 1];
      gaps.set(firstMissing, {
        timeline,
        firstMissing,
        segments,
        from: toIso(end),
        to: next ? toIso(next.from) : null,
      });
    }
  }
  return { liveTimeline: eras.at(-1)?.timeline ?? null, spans, gaps: [...gaps.values()] };
}
