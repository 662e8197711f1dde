import { noteDropped } from '../../system/buffers';
import { asBuffer } from '../../system/pool';
import { findRecordHead, type RecordHead } from './record-head';
import type { WalFormat } from './types';

/** A segment for a thread to read: its bytes, and the start of the record that it opens with. */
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

/**
 * Gives `work` each segment of a run in turn, and yields its results. The bytes move to a thread and back without a copy,
 * so `load` must give a buffer that nobody else uses, and `work` must leave every record where it is.
 */
export async function* eachSegment<Result extends { bytes: Uint8Array }>(
  { format, first, last, load }: SegmentRun,
  work: (input: SegmentInput, transfer: ArrayBuffer[]) => Promise<Result>,
): AsyncGenerator<Result, void, void> {
  let previous: Buffer | null = null;
  for (let segment = first; segment <= last; segment++) {
    const loaded = await load(segment);
    const earlier = async (number: number): Promise<Buffer | null> =>
      number < first ? null : number === segment - 1 ? previous : load(number);
    const head = await findRecordHead(format, segment, loaded, earlier);
    // A small buffer may be a piece of Node's shared pool.
    const bytes = loaded.length > Buffer.poolSize ? loaded : new Uint8Array(loaded);
    const result = await work({ format, segment, bytes, head }, [bytes.buffer as ArrayBuffer]);
    previous = asBuffer(result.bytes);
    noteDropped(format.segmentSize);
    yield result;
  }
}
