import { createHash, type Hash } from 'node:crypto';
import { parseSegmentName } from '../postgres/lsn';
import { validLength } from '../postgres/wal/scan';
import type { Store } from '../repository/store';
import { putWal, tailName, walKey } from '../repository/wal';

/** A restore that has listed a tail may want to read it for this long. */
const KEEP_SUPERSEDED_MS = 120_000;
/** So many small tails are replaced by one, which is never merged again. So no byte is stored more than twice. */
const MERGE_EVERY = 256;

/** The pause between two tails. */
export const TAIL_EVERY_MS = 1000;

/** How much of a segment is stored, and the hash of those bytes. */
interface Mark {
  length: number;
  hash: Hash;
}

interface OpenSegment {
  name: string;
  stored: Mark;
  /** Where the merged tails end, and the small ones begin. */
  merged: Mark;
  mergedKeys: string[];
  smallKeys: string[];
}

/** Stores what is new in a stream's open segment, each time as a tail that continues the last. */
export class Tails {
  private open: OpenSegment | null = null;
  private readonly superseded: { key: string; at: number }[] = [];

  constructor(
    private readonly store: Store,
    private readonly keepMs = KEEP_SUPERSEDED_MS,
    private readonly mergeEvery = MERGE_EVERY,
  ) {}

  /** Stores the segment's whole records so far, and gives their length. What came before it must be stored already. */
  async keep(name: string, bytes: Buffer): Promise<number> {
    const { system } = this.store;
    const length = validLength(system, parseSegmentName(name, system.segmentSize).segment, bytes);
    const nothing = { length: 0, hash: createHash('sha256') };
    const last = this.open;
    const open = last?.name === name ? last : { name, stored: nothing, merged: nothing, mergedKeys: [], smallKeys: [] };
    // The last page of a whole segment may still be on its way.
    if (length <= open.stored.length || length === system.segmentSize) return open.stored.length;

    const merges = open.smallKeys.length >= this.mergeEvery;
    const from = merges ? open.merged : open.stored;
    const file = tailName(name, length, from.length);
    const after = from.length > 0 ? from.hash.copy().digest('hex') : undefined;
    await putWal(this.store, file, bytes.subarray(from.length, length), { after });

    open.stored = { length, hash: open.stored.hash.copy().update(bytes.subarray(open.stored.length, length)) };
    if (merges) {
      this.supersede(open.smallKeys.splice(0));
      open.merged = open.stored;
    }
    (merges ? open.mergedKeys : open.smallKeys).push(walKey(file));
    // A timeline's last tails stay.
    if (last && last !== open && last.name.startsWith(name.slice(0, 8)))
      this.supersede([...last.mergedKeys, ...last.smallKeys]);
    this.open = open;
    return length;
  }

  /** Best effort, since the credentials may be unable to delete. Expiry removes what is left. */
  async removeSuperseded(): Promise<void> {
    const due = this.superseded.filter(({ at }) => at <= Date.now() - this.keepMs).map(({ key }) => key);
    this.superseded.splice(0, due.length);
    if (due.length > 0) await this.store.remove(due).catch(() => undefined);
  }

  private supersede(keys: string[]): void {
    for (const key of keys) this.superseded.push({ key, at: Date.now() });
  }
}
