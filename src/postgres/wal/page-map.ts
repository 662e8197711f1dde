import type { RelationFile } from '../data-files';
import type { Lsn } from '../lsn';
import type { RecordReader } from './reader';
import { RM, STORAGE, XLOG } from './record';
import { endKind, pushRemovedFiles } from './transaction';

/**
 * What one segment's records write, as 32-bit numbers:
 * 1 if some record's effect is unknown, else 0; a count of stops, each an LSN's high and low half; a count of databases
 * that were made, moved or dropped, each an OID; and for each relation its database, its file number, its limit, a count
 * of blocks, and each block's distance from the one before.
 */
export type SegmentPages = Uint32Array;

const NO_LIMIT = 0xffffffff;
const TRUNCATES_MAIN_FORK = 1;

/** By database and file number. The tablespace is left out, which can only name too much. */
class ByRelation<T> {
  readonly databases = new Map<number, Map<number, T>>();

  constructor(private readonly make: () => T) {}

  of(database: number, file: number): T {
    let files = this.databases.get(database);
    if (!files) this.databases.set(database, (files = new Map<number, T>()));
    let found = files.get(file);
    if (!found) files.set(file, (found = this.make()));
    return found;
  }
}

/** Collects the pages of main forks that one segment's records write. */
export class PageFinder {
  private readonly relations = new ByRelation(() => ({ limit: NO_LIMIT, blocks: [] as number[] }));
  private readonly databases: number[] = [];
  private readonly stops: number[] = [];
  private isOpaque = false;

  /** Looks at the record that the reader stands on. */
  visit(reader: RecordReader): void {
    try {
      this.read(reader);
    } catch (error) {
      if ((error as Error).name !== 'RangeError') throw error;
      this.isOpaque = true;
    }
  }

  finish(): SegmentPages {
    const { databases, stops } = this;
    const numbers = [Number(this.isOpaque), stops.length / 2, ...stops, databases.length, ...databases];
    for (const [database, files] of this.relations.databases) {
      for (const [file, { limit, blocks }] of files) {
        const countAt = numbers.push(database, file, limit, 0) - 1;
        let last = -1;
        for (const block of Uint32Array.from(blocks).sort()) {
          if (block !== last) numbers.push(block - Math.max(last, 0));
          last = block;
        }
        numbers[countAt] = numbers.length - countAt - 1;
      }
    }
    return Uint32Array.from(numbers);
  }

  private read(reader: RecordReader): void {
    const record = reader.record.decode();
    const { manager, info } = record;
    for (let index = 0; index < record.blockCount; index++) {
      const { database, file, fork, block } = record.block(index);
      if (fork !== 0) continue;
      const { blocks } = this.relations.of(database, file);
      if (blocks[blocks.length - 1] !== block) blocks.push(block);
    }
    if (manager === RM.transaction) {
      const removed: number[] = [];
      if ((endKind(record) ?? 'prepare') !== 'prepare') pushRemovedFiles(record, removed);
      for (let at = 1; at < removed.length; at += 3) this.limit(removed[at + 1]!, removed[at + 2]!, 0);
    } else if (manager === RM.storage) {
      if (info === STORAGE.create) this.limit(record.u32(4), record.u32(8), 0);
      else if (record.u32(16) & TRUNCATES_MAIN_FORK) this.limit(record.u32(8), record.u32(12), record.u32(0));
    } else if (manager === RM.database) this.databases.push(record.u32(0));
    else if (manager === RM.xlog && (info === XLOG.shutdown || info === XLOG.endOfRecovery)) {
      const { lsn } = reader.where();
      this.stops.push(Number(lsn >> 32n), Number(lsn & 0xffffffffn));
    } else if (manager >= RM.firstCustom) this.isOpaque = true;
  }

  private limit(database: number, file: number, blocks: number): void {
    const relation = this.relations.of(database, file);
    relation.limit = Math.min(relation.limit, blocks);
  }
}

/** What the WAL says of one relation's main fork. */
export interface WrittenRelation {
  /** It was cut to this many blocks, or made or dropped if 0. Any block from here on may have changed. */
  limit: number;
  /** A bit for each block that a record names. */
  bits: Uint8Array;
}

/** The pages that a stretch of WAL writes. */
export class PageMap {
  /** Some record may write pages that it does not name. */
  isOpaque = false;
  /** The records that end a run of the server: shutdown checkpoints, which also end a crash recovery, and promotions. */
  readonly stops: Lsn[] = [];
  private readonly databases = new Set<number>();
  private readonly relations = new ByRelation<WrittenRelation>(() => ({ limit: NO_LIMIT, bits: new Uint8Array() }));

  add(numbers: SegmentPages): void {
    let at = 0;
    const next = (): number => numbers[at++]!;
    if (next() !== 0) this.isOpaque = true;
    for (let count = next(); count > 0; count--) this.stops.push((BigInt(next()) << 32n) | BigInt(next()));
    for (let count = next(); count > 0; count--) this.databases.add(next());
    while (at < numbers.length) {
      const relation = this.relations.of(next(), next());
      relation.limit = Math.min(relation.limit, next());
      for (let [count, block] = [next(), 0]; count > 0; count--) {
        block += next();
        if (block >>> 3 >= relation.bits.length) {
          const wider = new Uint8Array(Math.ceil((block >>> 3) * 1.25) + 8);
          wider.set(relation.bits);
          relation.bits = wider;
        }
        relation.bits[block >>> 3]! |= 1 << (block & 7);
      }
    }
  }

  /** Undefined if the WAL says nothing of it. */
  of({ database, fileNumber }: RelationFile): WrittenRelation | undefined {
    if (this.databases.has(database)) return { limit: 0, bits: new Uint8Array() };
    return this.relations.databases.get(database)?.get(fileNumber);
  }
}
