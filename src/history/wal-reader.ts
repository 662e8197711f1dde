import type { Context } from '../cluster/context';
import { isPgtideError } from '../errors';
import { parseSegmentName } from '../postgres/lsn';
import { PageMap, type SegmentPages } from '../postgres/wal/page-map';
import { damaged, damageIn, nullIfDamaged } from '../repository/damaged';
import { lanesFor } from '../repository/storage/storage';
import type { Store } from '../repository/store';
import { mapLimited, oneAtATime } from '../system/async';
import { nameOn } from './follow-wal';
import { type Inventory, lineageTo, type WalNeed, type WalQuery, type WalSource } from './inventory';
import { readRaw, WalWentAway } from './raw-wal';
import { hashOf, scanTask, type SentSegment, unpackSegment } from './scan-task';
import { readPages, readSummary, savePages, saveSummary, type StoredScan, SUMMARY_VERSION } from './summaries';
import { chooseSources, listFolders } from './wal-sources';

const KEPT_TRANSACTION_LISTS = 8;

function remember<T>(recent: Map<string, T>, name: string, value: T): void {
  recent.set(name, value);
  if (recent.size > KEPT_TRANSACTION_LISTS) recent.delete(recent.keys().next().value as string);
}

function toSend(store: Store, source: WalSource): Promise<SentSegment> {
  return source.kind === 'local' ? Promise.resolve({ source }) : readRaw(store, source);
}

/** Its buffer, if nothing else uses that, so that it can go to a thread without a copy. */
function movable(sent: SentSegment | null): ArrayBuffer[] {
  const bytes = sent?.source.kept ? undefined : sent?.bytes;
  return bytes && bytes.length === bytes.buffer.byteLength ? [bytes.buffer as ArrayBuffer] : [];
}

/** Does the I/O that pure planning asks for: stored summaries where there are any, else the WAL itself. */
export class WalReader {
  /** The hash that each stored summary vouches for, until the segment has been read and found to match. */
  private readonly unproven = new Map<string, string>();
  /** The pages of the segments that were scanned last. */
  private readonly recentPages = new Map<string, SegmentPages>();
  private readonly inTurn = oneAtATime();

  constructor(
    readonly store: Store,
    readonly inventory: Inventory,
    private readonly context: Pick<Context, 'pool' | 'job'>,
    /** Stores no summary, and removes none. */
    private readonly readOnly = false,
  ) {}

  async run<T>(query: WalQuery<T>): Promise<T> {
    for (let state = query.next(); ; state = query.next()) {
      if (state.done) return state.value;
      await this.fill(state.value);
    }
  }

  /** As `run`, but begins again when a segment that was known by its summary turns out to be damaged. */
  async runAroundDamage<T>(read: (inventory: Inventory) => WalQuery<T>): Promise<T> {
    const problems = (): number =>
      [...this.inventory.scans.values()].filter((scan) => scan && 'problem' in scan).length;
    for (;;) {
      const before = problems();
      try {
        return await this.run(read(this.inventory));
      } catch (error) {
        if (!isPgtideError(error, 'damaged') || problems() === before) throw error;
      }
    }
  }

  /** The checked content of a segment. One that is not whole may be short. */
  async bytes(name: string): Promise<Buffer> {
    await this.list([name]);
    const source = this.inventory.wal.get(name);
    if (!source) throw damaged(`WAL file ${name}`, 'it is missing');
    return this.store.orFallback(async (from) => unpackSegment(from.system, await readRaw(from, source)).bytes);
  }

  /** Reads the segments that are known only by their summaries. False if one had to be scanned anew, which may change a plan. */
  async prove(names: string[]): Promise<boolean> {
    const pending = names.filter((name) => this.unproven.has(name));
    let holds = true;
    await this.each(pending, 'Checking WAL', async (name) => {
      const source = this.inventory.wal.get(name) as WalSource;
      const raw = await readRaw(this.store, source).catch(() => null);
      if (raw && hashOf(raw.bytes) === this.unproven.get(name)) return void this.unproven.delete(name);
      holds = false;
      await this.scan(name, false);
    });
    return holds && names.every((name) => 'summary' in (this.inventory.scans.get(name) ?? {}));
  }

  /** The pages that these segments write, all of which have been scanned or summarised. */
  async pageMap(names: string[]): Promise<PageMap> {
    const map = new PageMap();
    const unread: string[] = [];
    await mapLimited(names, 32, async (name) => {
      const { hash } = this.inventory.scans.get(name) as StoredScan;
      const isWhole = this.inventory.wal.get(name)?.kind === 'segment';
      const pages = this.recentPages.get(name) ?? (isWhole && (await readPages(this.store, name, hash, this.readOnly)));
      if (pages) map.add(pages);
      else unread.push(name);
    });
    await this.each(unread.sort(), 'Reading WAL', async (name) => {
      const pages = await this.scan(name, false, true);
      if (!pages) throw damaged(`WAL file ${name}`, 'it cannot be read');
      map.add(pages);
    });
    return map;
  }

  /** Adds the folders of these segments to the inventory, unless it has them. */
  private list(names: string[]): Promise<void> {
    const { unlisted, wal } = this.inventory;
    const lacking = (): string[] =>
      [...new Set(names.map((name) => name.slice(0, 16)))].filter((folder) => unlisted?.folders.has(folder));
    if (!unlisted || lacking().length === 0) return Promise.resolve();
    return this.inTurn(async () => {
      const folders = lacking();
      const stored = await listFolders(this.store, unlisted.withMirror, folders);
      for (const [name, source] of await chooseSources(this.store, stored, [], false)) wal.set(name, source);
      for (const folder of folders) unlisted.folders.delete(folder);
    });
  }

  private async fill({ names, transactions, folders = [] }: WalNeed): Promise<void> {
    await this.list([...folders, ...names]);
    const { wal, scans } = this.inventory;
    const unread: string[] = [];
    await mapLimited(names, 64, async (name) => {
      const source = wal.get(name);
      const summarised = !transactions && (source?.kind ?? 'segment') === 'segment';
      const stored = summarised ? await readSummary(this.store, name, this.readOnly) : null;
      if (stored?.orphaned) await this.list([this.before(name, 1)]);
      if (!source) scans.set(name, stored && { problem: 'it was archived, and is gone' });
      // The segment before an orphan may have arrived since.
      else if (!stored || (stored.orphaned && wal.has(this.before(name, 1)))) unread.push(name);
      else {
        scans.set(name, stored);
        this.unproven.set(name, stored.version === SUMMARY_VERSION ? stored.hash : '');
      }
    });
    await this.each(unread.sort(), 'Reading WAL', (name) => this.scan(name, transactions));
  }

  private async each(names: string[], doing: string, work: (name: string) => Promise<unknown>): Promise<void> {
    const { pool, job } = this.context;
    const size = this.inventory.system.segmentSize;
    const lanes = size > 2 ** 24 ? pool.size + 2 : lanesFor(this.store.storage, pool.size);
    await mapLimited(names, size > 2 ** 26 ? 1 : lanes, (name, index) => {
      job.signal.throwIfAborted();
      job.progress({ doing, doneBytes: index * size, totalBytes: names.length * size });
      return work(name);
    });
  }

  private before(name: string, distance: number): string {
    const { timeline, segment } = parseSegmentName(name, this.inventory.system.segmentSize);
    return nameOn(this.inventory, lineageTo(this.inventory, timeline), Math.max(segment - distance, 0));
  }

  /** Gives the pages that the segment writes; null if it is damaged. */
  private async scan(name: string, transactions: boolean, forPages = false): Promise<SegmentPages | null> {
    const { wal, scans, system: format, transactions: lists, indexes } = this.inventory;
    const source = wal.get(name) as WalSource;
    const { segment } = parseSegmentName(name, format.segmentSize);
    const hadSummary = this.unproven.delete(name);
    try {
      const result = await this.store.orFallback(async (from) => {
        for (let depth = 1; ; depth *= 2) {
          const names = Array.from({ length: depth }, (_, back) => this.before(name, back + 1));
          const [sent, earlier] = await Promise.all([
            toSend(from, source),
            mapLimited(names, 2, (one) => this.earlier(one)),
          ]);
          const input = { format, segment, sent, earlier, transactions };
          const output = await this.context.pool.run(scanTask, input, [sent, ...earlier].flatMap(movable));
          if (output === 'needs-earlier') continue;
          if ('wentAway' in output) throw new WalWentAway(output.wentAway);
          return output;
        }
      });
      scans.set(name, result.scan);
      if (transactions) {
        remember(lists, name, result.transactions);
        remember(indexes, name, result.index);
      }
      remember(this.recentPages, name, result.pages);
      const stores = source.kind === 'segment' && !this.readOnly;
      await Promise.all([
        stores && !hadSummary && saveSummary(this.store, name, result.scan),
        // An orphan's first record is left out, and may be read one day.
        stores &&
          (forPages || !hadSummary) &&
          !result.scan.orphaned &&
          savePages(this.store, name, result.scan.hash, result.pages),
      ]);
      return result.pages;
    } catch (error) {
      scans.set(name, { problem: damageIn(error).replace(/^.*? is damaged: |\.$/g, '') });
      // A transaction list that cannot be had must not pass for an empty one. A new query will meet the damage.
      if (transactions) throw error;
      return null;
    }
  }

  private async earlier(name: string): Promise<SentSegment | null> {
    await this.list([name]);
    const source = this.inventory.wal.get(name);
    if (!source) return null;
    const read = async (from: Store): Promise<SentSegment> => {
      const sent = await toSend(from, source);
      if (from.fallback && sent.bytes) unpackSegment(from.system, sent);
      return sent;
    };
    return this.store.orFallback(read).catch(nullIfDamaged);
  }
}
