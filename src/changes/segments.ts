import { type Lsn, segmentOf } from '../postgres/lsn';
import { findRecordHead } from '../postgres/wal/record-head';
import { noteDropped } from '../system/buffers';
import { type Digest, digestTask } from './digest';
import type { ChangeSource } from './types';

/** A digest, and how many files were watched for it. */
export type WatchedDigest = Digest & { watchedCount: number };

const MAX_BYTES_AHEAD = 2 ** 28;

/** Loads segments and digests them in the pool, a few ahead of the one that is being replayed. */
export class Segments {
  readonly first: number;
  readonly last: number;
  private readonly loaded = new Map<number, Promise<Buffer>>();
  private readonly ahead = new Map<number, Promise<WatchedDigest>>();

  constructor(
    private readonly source: ChangeSource,
    private readonly to: Lsn | null,
    private readonly minRows: number,
    /** Records that begin before this have been replayed already. */
    private readonly resumeAt = source.backup.startLsn,
  ) {
    const { segmentSize } = source.format;
    this.first = segmentOf(source.backup.startLsn, segmentSize);
    this.last = to === null ? source.lastSegment : Math.min(source.lastSegment, segmentOf(to - 1n, segmentSize));
  }

  /** For each segment in turn. The digest may have been begun while fewer files were watched. */
  next(segment: number, watched: ReadonlySet<number>): Promise<WatchedDigest> {
    const { pool, format } = this.source;
    const depth = Math.min(pool.size - 1, Math.floor(MAX_BYTES_AHEAD / format.segmentSize));
    for (const old of this.loaded.keys()) if (old < segment - 1) this.loaded.delete(old);
    this.ahead.delete(segment - 1);
    noteDropped(format.segmentSize);
    for (let coming = segment; coming <= Math.min(segment + depth, this.last); coming++) {
      if (this.ahead.has(coming)) continue;
      this.loaded.set(coming, this.load(coming));
      const digest = this.digest(coming, watched);
      // A failure is reported when its turn comes.
      digest.catch(() => undefined);
      this.ahead.set(coming, digest);
    }
    return this.ahead.get(segment)!;
  }

  async digest(segment: number, watched: ReadonlySet<number>, from = this.resumeAt): Promise<WatchedDigest> {
    const { format, pool } = this.source;
    const original = await this.load(segment);
    const earlier = async (number: number): Promise<Buffer | null> => (number < this.first ? null : this.load(number));
    const head = await findRecordHead(format, segment, original, earlier);
    const bytes = new Uint8Array(original);
    const files = [...watched];
    const span = { from, to: this.to };
    const input = { format, segment, bytes, head, ...span, watched: files, minRows: this.minRows };
    return { ...(await pool.run(digestTask, input, [bytes.buffer])), watchedCount: files.length };
  }

  /** Waits out the work that was begun ahead, so that none outlives the caller. */
  async finishPending(): Promise<void> {
    await Promise.allSettled(this.ahead.values());
  }

  private async load(segment: number): Promise<Buffer> {
    const known = this.loaded.get(segment);
    if (known) return known;
    this.source.job.signal.throwIfAborted();
    return this.source.load(segment);
  }
}
