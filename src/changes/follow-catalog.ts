import { Catalog, type FileEdits, SHARED } from '../postgres/catalog/catalog';
import type { Edit } from '../postgres/catalog/edits';
import { formatLsn, type Lsn, segmentOf, segmentStart } from '../postgres/lsn';
import { damageIn } from '../repository/damaged';
import { asBuffer } from '../system/pool';
import type { SmallCommit } from './bursts';
import { type CatalogRecord, type Digest, TALLY } from './digest';
import { countsOf, type Ended, OpenTransactions, type RowCounts } from './open-transactions';
import { SegmentTallies } from './segment-tallies';
import { Segments, type WatchedDigest } from './segments';
import {
  commitTime,
  decide,
  type End,
  nextEnd,
  offsetOfEnd,
  readEnd,
  removesFiles,
  someMember,
  xidOfEnd,
} from './transaction-ends';
import type { ChangeSource } from './types';

export interface FollowOptions {
  /** Replay ends before the first record that begins here or later. */
  to?: Lsn;
  /** Without this, only the list of databases is followed. */
  tables?: {
    minRows: number;
    /** These transactions are counted however small they are. */
    xids?: ReadonlySet<number>;
    /** Called for each transaction that may have destroyed something, while the catalog is as it was before it. */
    onEnd: (transaction: Ended, catalog: Catalog) => Promise<void>;
    /** Called for each other commit that wrote rows. */
    onSmall?: (commit: SmallCommit, catalog: Catalog) => void;
  };
}

/** Moves a catalog through the WAL, in order. */
export class CatalogFollower {
  readonly catalog: Catalog;
  /** The database whose files each new one was copied from. */
  readonly templates = new Map<number, number>();
  private segments: Segments;
  /** The last record that was read; null before the first. */
  private last: { lsn: Lsn; end: Lsn } | null = null;
  private readonly openTransactions = new OpenTransactions();
  /** The one that is being replayed, or in which replay stopped. */
  segment: number;
  /** Within the segment: where the last record that was acted on begins, and the catalog records after it, last first. */
  private offset = 0;
  private catalogRecords: CatalogRecord[] = [];
  private watchedCount = 0;
  private nextXid: number | null = null;
  private readonly isOpen = (xid: number): boolean => this.openTransactions.has(xid);
  private readonly isFollowed = (xid: number): boolean =>
    this.openTransactions.has(xid) || this.catalog.outcomes.writers.has(xid);

  constructor(
    private source: ChangeSource,
    private readonly options: FollowOptions,
  ) {
    this.segments = new Segments(source, options.to ?? null, options.tables?.minRows ?? Infinity);
    this.segment = this.segments.first;
    this.catalog = new Catalog(source.backup, source.format.major, this.history);
  }

  /** Lets `run` go on where it ended, in a source of the same backup that has more WAL by now. */
  extend(source: ChangeSource): void {
    const resumeAt = this.last?.end ?? source.backup.startLsn;
    this.source = source;
    this.segments = new Segments(source, this.options.to ?? null, this.options.tables?.minRows ?? Infinity, resumeAt);
    this.segment = segmentOf(resumeAt, source.format.segmentSize);
  }

  /** Gives the reason if the WAL stops short. Nothing after such a place is read, since names could be wrong. */
  async run(): Promise<string | null> {
    const { segments, catalog } = this;
    const { job, format, lastIsOpen, lastSegment } = this.source;
    const totalBytes = (segments.last - segments.first + 1) * format.segmentSize;
    const resumedIn = this.segment;
    try {
      if (!this.last) await catalog.openShared();
      for (; this.segment <= segments.last; this.segment++) {
        job.signal.throwIfAborted();
        const doneBytes = (this.segment - segments.first) * format.segmentSize;
        job.progress({ doing: 'Reading WAL', doneBytes, totalBytes });
        const digest = await segments.next(this.segment, catalog.watched);
        const { last } = this;
        if (last && this.segment > resumedIn && digest.chain && digest.chain.follows !== last.lsn) {
          return `the records after ${formatLsn(last.lsn)} do not follow on from it`;
        }
        if (digest.chain) this.last = { lsn: digest.chain.last, end: digest.end };
        await this.replaySegment(digest);
        if (digest.stoppedBecause && !(lastIsOpen && this.segment === lastSegment)) return digest.stoppedBecause;
      }
      return null;
    } catch (error) {
      return damageIn(error).replace(/\.$/, '');
    } finally {
      await segments.finishPending();
    }
  }

  private async replaySegment(digest: WatchedDigest): Promise<void> {
    const { catalog } = this;
    const { ends } = digest;
    const small = this.options.tables?.onSmall && new SegmentTallies(digest.tallies);
    this.nextXid ??= digest.nextXid;
    this.offset = -Infinity;
    this.takeSteps(digest);
    if (this.options.tables) {
      for (const database of digest.databases) if (database !== SHARED) await catalog.open(database);
      this.count(digest);
    }
    for (let at = 0; at < ends.length; at = nextEnd(ends, at)) {
      if (this.isBehind(offsetOfEnd(ends, at))) await this.catchUp(offsetOfEnd(ends, at));
      if (removesFiles(ends, at) || someMember(ends, at, this.isFollowed)) await this.end(readEnd(ends, at));
      else {
        if (small) this.endSmall(ends, at, small);
        decide(ends, at, catalog.outcomes);
      }
    }
    await this.catchUp(Infinity);
  }

  private endSmall(ends: Float64Array, at: number, small: SegmentTallies): void {
    const [time, tallies] = [commitTime(ends, at), [] as RowCounts[]];
    if (time === null) return;
    someMember(ends, at, (xid) => (small.addTo(tallies, xid), false));
    const commit = { xid: xidOfEnd(ends, at), time, lsn: () => this.lsnAt(offsetOfEnd(ends, at)), tallies };
    if (tallies.length > 0) this.options.tables?.onSmall?.(commit, this.catalog);
  }

  private lsnAt(offset: number): Lsn {
    return segmentStart(this.segment, this.source.format.segmentSize) + BigInt(offset);
  }

  private count({ notable, tallies, ends }: Digest): void {
    for (const xid of notable) this.openTransactions.of(xid);
    // A subtransaction that is small here counts all the same if one of its kin wrote in an earlier segment.
    for (let at = 0; at < ends.length; at = nextEnd(ends, at)) {
      if (!someMember(ends, at, this.isOpen) && !this.options.tables?.xids?.has(xidOfEnd(ends, at))) continue;
      for (const xid of readEnd(ends, at).xids) this.openTransactions.of(xid);
    }
    for (let at = 0; at < tallies.length; at += TALLY) {
      const xid = tallies[at]!;
      if (this.isOpen(xid)) this.openTransactions.count(xid, countsOf(tallies, at), this.segment);
    }
  }

  private async end({ offset, time, committed, xid, xids, removed }: End): Promise<void> {
    const lsn = this.lsnAt(offset);
    const mayBeOlder = this.nextXid === null || ((xid - this.nextXid) | 0) < 0;
    this.offset = offset;
    const ended = { ...this.openTransactions.close(xids), xid, xids, time, lsn, committed, removed, mayBeOlder };
    await this.options.tables?.onEnd(ended, this.catalog);
    await this.catalog.end(xids, committed);
    if (committed && ended.droppedDatabase !== null) this.catalog.drop(ended.droppedDatabase);
  }

  private takeSteps({ catalogRecords, watchedCount }: WatchedDigest): void {
    this.catalogRecords = catalogRecords.filter(({ offset }) => offset > this.offset).reverse();
    this.watchedCount = watchedCount;
  }

  private isBehind(offset: number): boolean {
    return this.watchedCount < this.catalog.watched.size || (this.catalogRecords.at(-1)?.offset ?? Infinity) < offset;
  }

  /** Applies the catalog records before `offset`. When one brings a new file under watch, the rest are read afresh. */
  private async catchUp(offset: number): Promise<void> {
    while (this.isBehind(offset)) {
      if (this.watchedCount < this.catalog.watched.size) {
        this.takeSteps(await this.segments.digest(this.segment, this.catalog.watched));
      } else {
        await this.apply(this.catalogRecords.pop()!);
      }
    }
  }

  private async apply(catalogRecord: CatalogRecord): Promise<void> {
    const { catalog, openTransactions } = this;
    const { database, xid } = catalogRecord;
    this.offset = catalogRecord.offset;
    if (catalogRecord.kind === 'database-created' && catalogRecord.template && catalogRecord.template !== database) {
      this.templates.set(database, catalogRecord.template);
    }
    if (database !== SHARED && !this.options.tables) return;
    if (catalogRecord.kind === 'edit') await catalog.edit(database, catalogRecord.file, catalogRecord.edit);
    else if (catalogRecord.kind === 'file-map') await catalog.remap(database, asBuffer(catalogRecord.bytes));
    else if (catalogRecord.kind === 'database-created') await catalog.create(database, xid, catalogRecord.template);
    else if (catalogRecord.kind === 'database-dropped') openTransactions.of(xid).droppedDatabase = database;
    else if (xid !== 0)
      openTransactions.of(xid)[catalogRecord.kind === 'file-created' ? 'created' : 'emptied'].add(catalogRecord.file);
  }

  /** Reads back to where a file was created. That is within the transaction that is now naming it. */
  private readonly history: FileEdits = async (database, file) => {
    let edits: Edit[] = [];
    for (let segment = this.segment; segment >= this.segments.first; segment--) {
      const { catalogRecords } = await this.segments.digest(segment, new Set([file]), this.source.backup.startLsn);
      const past = catalogRecords.filter(
        (catalogRecord) => segment < this.segment || catalogRecord.offset < this.offset,
      );
      const own = past.filter(
        (catalogRecord) =>
          catalogRecord.database === database && 'file' in catalogRecord && catalogRecord.file === file,
      );
      const creation = own.findLastIndex(({ kind }) => kind === 'file-created');
      edits = [
        ...own
          .slice(creation + 1)
          .flatMap((catalogRecord) => (catalogRecord.kind === 'edit' ? [catalogRecord.edit] : [])),
        ...edits,
      ];
      if (creation >= 0) return { edits, isWhole: true };
    }
    return { edits, isWhole: false };
  };
}
