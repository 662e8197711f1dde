import { findRecordHead, type RecordHead } from './record-head';
import type { WalFormat } from './types';

/** A segment for a thread to read: its own copy of the bytes, and the start of the record that it opens with. */
export interface SegmentInput {
  format: WalFormat;
  segment: number;
  bytes: Uint8Array;
  head: RecordHead | null;
}

export interface SegmentRun {
  format: WalFormat;
  first: number;
  last: number;
  load: (segment: number) => Promise<Buffer>;
}

const BYTES_AHEAD = 2 ** 25;

/** Gives `work` each segment of a run, a few at once, and yields its results in order. */
export async function* eachSegment<Result>(
  { format, first, last, load }: SegmentRun,
  work: (input: SegmentInput) => Promise<Result>,
): AsyncGenerator<Result, void, void> {
  const depth = Math.min(Math.floor(BYTES_AHEAD / format.segmentSize), 4);
  const loaded = new Map<number, Promise<Buffer>>();
  const earlier = async (segment: number): Promise<Buffer | null> =>
    segment < first ? null : (loaded.get(segment) ?? load(segment));
  const begin = async (segment: number): Promise<Result> => {
    loaded.set(segment, load(segment));
    const original = await loaded.get(segment)!;
    const head = await findRecordHead(format, segment, original, earlier);
    loaded.delete(segment - 1);
    return work({ format, segment, bytes: new Uint8Array(original), head });
  };
  const ahead: Promise<Result>[] = [];
  try {
    for (let next = first; next <= last || ahead.length > 0;) {
      while (next <= last && ahead.length <= depth) {
        ahead.push(begin(next++));
        // A failure is reported when its turn comes.
        ahead.at(-1)!.catch(() => undefined);
      }
      yield await ahead.shift()!;
    }
  } finally {
    await Promise.allSettled(ahead);
  }
}
