import { type Edit, editsOf } from '../postgres/catalog/edits';
import type { Lsn } from '../postgres/lsn';
import { droppedDatabase } from '../postgres/wal/events';
import { RecordReader } from '../postgres/wal/reader';
import { RM, STORAGE, type WalRecord, XLOG } from '../postgres/wal/record';
import type { RecordHead } from '../postgres/wal/record-head';
import { type RowWrite, rowWriteOf } from '../postgres/wal/row-writes';
import { endedXid, endKind, endTime, pushRemovedFiles, pushSubtransactions } from '../postgres/wal/transaction';
import type { WalFormat } from '../postgres/wal/types';
import { decompress } from '../repository/zstd';
import { asBuffer, discard, type Task } from '../system/pool';

export interface DigestInput {
  format: WalFormat;
  segment: number;
  bytes: Uint8Array;
  head: RecordHead | null;
  /** Only records that begin at or after `from`, and before `to`, count. */
  from: Lsn;
  to: Lsn | null;
  watched: number[];
  minRows: number;
}

/** A record that bears on the catalog. `offset` is where in the segment it begins. */
export type CatalogRecord = { offset: number; xid: number; database: number } & (
  | { kind: 'edit'; file: number; edit: Edit }
  | { kind: 'file-created' | 'file-emptied'; file: number }
  | { kind: 'file-map'; bytes: Uint8Array }
  | { kind: 'database-created'; template: number | null }
  | { kind: 'database-dropped' }
);

/** Numbers in a row of `Digest.tallies`: xid, tablespace, database, file, rows deleted, updated and inserted. */
export const TALLY = 7;
/** A row that moves to another partition is deleted here and inserted there, and counts as updated. */
const COUNTED_AS: Record<RowWrite, number | null> = { deleted: 4, updated: 5, moved: 5, inserted: 6, withdrawn: null };

/**
 * What one segment says about destruction, made without knowing the segments before it. A busy segment ends tens of
 * thousands of harmless transactions, so they travel as plain numbers.
 */
export interface Digest {
  catalogRecords: CatalogRecord[];
  tallies: Uint32Array;
  /** For each commit and abort: offset, time, 1 if committed, xid, counted subtransactions, counted removed files. */
  ends: Float64Array;
  /** The xids whose tallies may matter: those of large transactions, and of those that go on past the segment. */
  notable: number[];
  /** The databases that are written to. */
  databases: number[];
  /** From the first checkpoint that began within the span: no transaction from this xid on is older than the span. */
  nextXid: number | null;
  /** The back link of the first record, and where the last begins; null if no record ends here. */
  chain: { follows: Lsn; last: Lsn } | null;
  /** Where the last record that was read ends. */
  end: Lsn;
  stoppedBecause: string | null;
}

const unzstd = (frame: Uint8Array, maxLength: number): Buffer => decompress(frame, 'a page image', maxLength);

export function digestSegment(input: DigestInput): Digest {
  const reader = new RecordReader(input.format, input.segment, asBuffer(input.bytes), input.head);
  const digester = new Digester(input);
  const from = Number(input.from - reader.lsnAt(0));
  const to = input.to === null ? Infinity : Number(input.to - reader.lsnAt(0));
  while (reader.next()) {
    if (reader.start >= from && reader.start < to) digester.visit(reader.record, reader.start);
    if (reader.end >= to) break;
  }
  const chain = reader.follows === null ? null : { follows: reader.follows, last: reader.where().lsn };
  return { ...digester.finish(), chain, end: reader.where().end, stoppedBecause: reader.stoppedBecause ?? null };
}

class Digester {
  private readonly catalogRecords: CatalogRecord[] = [];
  private readonly tallies: number[] = [];
  private readonly ends: number[] = [];
  private readonly notable: number[] = [];
  private readonly databases = new Set<number>();
  private readonly rowsByXid = new Map<number, number>();
  private readonly watched: Set<number>;
  private lastDatabase = -1;
  private nextXid: number | null = null;

  constructor(private readonly input: DigestInput) {
    this.watched = new Set(input.watched);
  }

  visit(record: WalRecord, offset: number): void {
    const { manager, info, xid } = record;
    if (manager === RM.heap || manager === RM.heap2) {
      this.pages(record.decode(), offset);
      this.rows(record);
    } else if (manager === RM.transaction) {
      this.end(record, offset);
    } else if (manager === RM.xlog && (info === XLOG.image || info === XLOG.hintImage)) {
      this.pages(record.decode(), offset);
    } else if (manager === RM.xlog && (info === XLOG.checkpoint || info === XLOG.shutdown)) {
      const redo = record.decode().main().readBigUInt64LE(0);
      if (redo >= this.input.from) this.nextXid ??= record.u32(record.major >= 19 ? 32 : 24);
    } else if (manager === RM.storage && info === STORAGE.create && record.decode().u32(12) === 0) {
      this.catalogRecords.push({ offset, xid, kind: 'file-created', database: record.u32(4), file: record.u32(8) });
    } else if (manager === RM.storage && info === STORAGE.truncate && record.decode().u32(0) === 0) {
      this.catalogRecords.push({ offset, xid, kind: 'file-emptied', database: record.u32(8), file: record.u32(12) });
    } else if (manager === RM.relmap) {
      const bytes = new Uint8Array(record.decode().main().subarray(12));
      this.catalogRecords.push({ offset, xid, kind: 'file-map', database: record.u32(0), bytes });
    } else if (manager === RM.database) {
      this.database(record.decode(), offset);
    }
  }

  finish(): Omit<Digest, 'chain' | 'end' | 'stoppedBecause'> {
    return {
      catalogRecords: this.catalogRecords,
      tallies: new Uint32Array(this.tallies),
      ends: new Float64Array(this.ends),
      notable: [...this.notable, ...this.rowsByXid.keys()],
      databases: [...this.databases],
      nextXid: this.nextXid,
    };
  }

  private pages(record: WalRecord, offset: number): void {
    for (let index = 0; index < record.blockCount; index++) {
      const reference = record.block(index);
      const { database, file } = reference;
      if (database !== this.lastDatabase) this.databases.add((this.lastDatabase = database));
      if (reference.fork !== 0 || !this.watched.has(file)) continue;
      for (const edit of editsOf(record, reference, unzstd)) {
        this.catalogRecords.push({ offset, xid: record.xid, kind: 'edit', database, file, edit });
      }
    }
  }

  private rows(record: WalRecord): void {
    const write = rowWriteOf(record);
    const column = write && COUNTED_AS[write];
    if (!column) return;
    const { tallies } = this;
    const { xid } = record;
    const { tablespace, database, file } = record.block(0);
    const last = tallies.length - TALLY;
    if (last < 0 || tallies[last] !== xid || tallies[last + 3] !== file || tallies[last + 1] !== tablespace) {
      tallies.push(xid, tablespace, database, file, 0, 0, 0);
    }
    tallies[tallies.length - TALLY + column]! += record.manager === RM.heap2 ? record.u16(2) : 1;
    this.rowsByXid.set(xid, (this.rowsByXid.get(xid) ?? 0) + (write === 'inserted' ? 0 : 1));
  }

  private end(record: WalRecord, offset: number): void {
    const kind = endKind(record);
    if (!kind || kind === 'prepare') return;
    const { ends } = this;
    const xid = endedXid(record.decode(), kind);
    ends.push(offset, endTime(record, kind), Number(kind === 'commit' || kind === 'commit-prepared'), xid);
    const firstChild = ends.length + 1;
    pushSubtransactions(record, ends);
    let rows = this.takeRows(xid);
    for (let at = firstChild; at < ends.length; at++) rows += this.takeRows(ends[at]!);
    if (rows >= this.input.minRows) for (const member of [xid, ...ends.slice(firstChild)]) this.notable.push(member);
    pushRemovedFiles(record, ends);
  }

  private takeRows(xid: number): number {
    const rows = this.rowsByXid.get(xid) ?? 0;
    this.rowsByXid.delete(xid);
    return rows;
  }

  private database(record: WalRecord, offset: number): void {
    const catalogRecord = { offset, xid: record.xid, database: record.u32(0) };
    if (droppedDatabase(record) !== null) {
      this.catalogRecords.push({ ...catalogRecord, kind: 'database-dropped' });
    } else if (record.info === 0 && record.u32(8) !== catalogRecord.database) {
      // A copy from itself is a move to another tablespace.
      this.catalogRecords.push({ ...catalogRecord, kind: 'database-created', template: record.u32(8) });
    } else if (record.info === 0x10 && record.major >= 15) {
      this.catalogRecords.push({ ...catalogRecord, kind: 'database-created', template: null });
    }
  }
}

export const digestTask: Task<DigestInput, Digest> = {
  name: 'digest-segment',
  run(input, transfer) {
    const digest = digestSegment(input);
    discard([input.bytes]);
    transfer.push(digest.tallies.buffer as ArrayBuffer, digest.ends.buffer as ArrayBuffer);
    return digest;
  },
};
