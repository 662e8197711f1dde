import { createHash } from 'node:crypto';
import { parseSegmentName } from '../postgres/lsn';
import { validLength } from '../postgres/wal/scan';
import type { Store } from '../repository/store';
import { listWal, putWal, tailName, walKey } from '../repository/wal';

/** A restore that has listed a tail may want to read it for this long. */
const KEEP_SUPERSEDED_MS = 120_000;
/** So many small tails are replaced by one, which is never merged again. */
const MERGE_EVERY = 256;
/** After so many tails, a listing shows whether the earlier ones are still there. */
const LOOK_EVERY = 16;

/** The pause between two tails. */
export const TAIL_EVERY_MS = 1000;

/** How much of a segment is stored, and the hash of those bytes. */
interface Stored {
  length: number;
  hash?: string;
}

interface Chain {
  name: string;
  stored: Stored;
  /** Where the merged tails end, and the small ones begin. */
  merged: Stored;
  mergedKeys: string[];
  smallKeys: string[];
}

function hashOf(bytes: Buffer, length: number): string {
  return createHash('sha256').update(bytes.subarray(0, length)).digest('hex');
}

/** Stores what is new in a stream's open segment, each time as a tail that continues the last. */
export class Tails {
  private chain: Chain | null = null;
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
    const last = this.chain;
    const had = last?.name === name ? last.stored.length : 0;
    // The last page of a whole segment may still be on its way.
    if (length <= had || length === system.segmentSize) return had;

    const anew: Chain = { name, stored: { length: 0 }, merged: { length: 0 }, mergedKeys: [], smallKeys: [] };
    const chain = last?.name === name && (await this.holds(last, bytes)) ? last : anew;
    const merges = chain.smallKeys.length >= this.mergeEvery;
    const from = merges ? chain.merged : chain.stored;
    const file = tailName(name, length, from.length);
    await putWal(this.store, file, bytes.subarray(from.length, length), { after: from.hash });

    chain.stored = { length, hash: hashOf(bytes, length) };
    if (merges) {
      this.supersede(chain.smallKeys.splice(0));
      chain.merged = chain.stored;
    }
    (merges ? chain.mergedKeys : chain.smallKeys).push(walKey(file));
    // A timeline's last tails stay.
    if (last && last !== chain && last.name.startsWith(name.slice(0, 8)))
      this.supersede([...last.mergedKeys, ...last.smallKeys]);
    this.chain = chain;
    return length;
  }

  /** Best effort, since the credentials may be unable to delete. Expiry removes what is left. */
  async removeSuperseded(): Promise<void> {
    const due = this.superseded.filter(({ at }) => at <= Date.now() - this.keepMs).map(({ key }) => key);
    this.superseded.splice(0, due.length);
    if (due.length > 0) await this.store.remove(due).catch(() => undefined);
  }

  /** False if one of its tails has gone, or the file was read while the rest of an earlier record was being written. */
  private async holds({ name, stored, smallKeys }: Chain, bytes: Buffer): Promise<boolean> {
    if (hashOf(bytes, stored.length) !== stored.hash) return false;
    if (smallKeys.length % LOOK_EVERY !== 0) return true;
    return (await listWal(this.store, name)).some(
      ({ kind, length = 0 }) => kind === 'segment' || length >= stored.length,
    );
  }

  private supersede(keys: string[]): void {
    for (const key of keys) this.superseded.push({ key, at: Date.now() });
  }
}
