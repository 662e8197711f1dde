// Gaps whose loss someone has accepted. The record is in the repository, so every host that verifies it knows.
import { parseSegmentName } from '../postgres/lsn';
import type { Store } from './store';

const FOLDER = 'reports/acknowledged/';

export interface Hole {
  firstMissing: string;
  segments: number;
}

export async function acknowledge(store: Store, { firstMissing, segments }: Hole): Promise<void> {
  await store.putRecord(`${FOLDER}${firstMissing}-${segments}.json`, { at: new Date().toISOString() });
}

/** Gives a test for a gap. One that has grown since is a new loss. */
export async function acknowledgedGaps(...stores: Store[]): Promise<(gap: Hole) => boolean> {
  const objects = (await Promise.all(stores.map((store) => store.list(FOLDER)))).flat();
  const rangeOf = ({ firstMissing, segments }: Hole): { timeline: number; first: number; end: number } => {
    const { timeline, segment } = parseSegmentName(firstMissing, stores[0]!.system.segmentSize);
    return { timeline, first: segment, end: segment + segments };
  };
  const accepted = objects.flatMap(({ key }) => {
    const [, firstMissing, segments] = /\/([0-9A-F]{24})-(\d+)\.json$/.exec(key) ?? [];
    return firstMissing ? [rangeOf({ firstMissing, segments: Number(segments) })] : [];
  });
  return (gap) => {
    const { timeline, first, end } = rangeOf(gap);
    return accepted.some((range) => range.timeline === timeline && range.first <= first && end <= range.end);
  };
}
