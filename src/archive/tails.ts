import { parseSegmentName } from '../postgres/lsn';
import { validLength } from '../postgres/wal/scan';
import type { Store } from '../repository/store';
import { putTail, tailName, walKey } from '../repository/wal';

/** A restore that has listed a tail may want to read it for this long. */
const KEEP_SUPERSEDED_MS = 120_000;
const EVERY_MS = 1000;
const LONGEST_PAUSE_MS = 10_000;

/** Each tail repeats the one before, so storing them may take at most half of the time, up to the longest pause. */
export function pauseAfterTail(tookMs: number): number {
  return Math.min(Math.max(EVERY_MS, tookMs), LONGEST_PAUSE_MS);
}

/** Stores a stream's open segment again and again as it grows, and removes the shorter tails later. */
export class Tails {
  private last: { name: string; length: number } | null = null;
  private readonly superseded: { key: string; at: number }[] = [];

  constructor(
    private readonly store: Store,
    private readonly keepMs = KEEP_SUPERSEDED_MS,
  ) {}

  /** Stores the segment's whole records so far, and gives their length. What came before it must be stored already. */
  async keep(name: string, bytes: Buffer): Promise<number> {
    const { system } = this.store;
    const length = validLength(system, parseSegmentName(name, system.segmentSize).segment, bytes);
    const stored = this.last?.name === name ? this.last.length : 0;
    // The last page of a whole segment may still be on its way.
    if (length <= stored || length === system.segmentSize) return stored;
    await putTail(this.store, name, bytes.subarray(0, length));
    // A timeline's last tail stays.
    if (this.last?.name.startsWith(name.slice(0, 8)))
      this.superseded.push({ key: walKey(tailName(this.last.name, this.last.length)), at: Date.now() });
    this.last = { name, length };
    return length;
  }

  /** Best effort, since the credentials may be unable to delete. Expiry removes what is left. */
  async removeSuperseded(): Promise<void> {
    const due = this.superseded.filter(({ at }) => at <= Date.now() - this.keepMs).map(({ key }) => key);
    this.superseded.splice(0, due.length);
    if (due.length > 0) await this.store.remove(due).catch(() => undefined);
  }
}
