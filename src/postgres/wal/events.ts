import type { Moment } from '../../text/moment';
import { columnsAt, tupleAt } from '../catalog/page';
import { isInvalidDatabase } from '../catalog/rows';
import { readImage, type Unzstd } from './image';
import type { RecordReader } from './reader';
import { HEAP, readText, RM, TABLESPACE, type WalRecord, XLOG } from './record';
import type { WalEvent } from './types';

const LIMITS = [
  'max_connections',
  'max_worker_processes',
  'max_wal_senders',
  'max_prepared_transactions',
  'max_locks_per_transaction',
];

/** Stands for "do not replicate", and takes up no origin's state. */
const NO_ORIGIN = 0xffff;

type Invalidation = Extract<WalEvent, { kind: 'database-invalidated' }>;

/** The time on a record of the XLOG manager, if it has one. A checkpoint's is when it began, in whole seconds. */
export function stampOf(record: WalRecord): Moment | null {
  const { info } = record;
  if (info === XLOG.mark || info === XLOG.endOfRecovery) return record.decode().time(0);
  if (info !== XLOG.shutdown && info !== XLOG.checkpoint) return null;
  // The fields before the time differ between versions; those after it do not.
  return record.decode().i64(record.mainLength - 24) * 1e6;
}

function isDatabaseDrop({ info, major }: WalRecord): boolean {
  return info === (major >= 15 ? 0x20 : 0x10);
}

/** The database that a record of the database manager drops, or null. Moving one logs a drop too, but with no xid. */
export function droppedDatabase(record: WalRecord): number | null {
  return isDatabaseDrop(record) && record.xid !== 0 ? record.decode().u32(0) : null;
}

/** Collects the events of one segment. */
export class EventFinder {
  readonly events: WalEvent[] = [];
  /**
   * Invalidations by the address of their row. The update often has no xid yet, so the delete of the same row, which
   * follows at once, supplies it. That delete also proves an update that could not be read to be an invalidation.
   */
  private readonly awaitingDelete = new Map<string, Invalidation>();
  private readonly used = { origin: new Set([0, NO_ORIGIN]), 'resource-manager': new Set<number>() };

  constructor(
    private readonly reader: RecordReader,
    private readonly unzstd?: Unzstd,
  ) {}

  /** Looks at the record that the reader stands on. */
  visit(record: WalRecord): void {
    const { manager, info } = record;
    if (manager === RM.heap) {
      if ((info & 0x70) === HEAP.inPlace) this.updatedInPlace(record.decode());
      else if (this.awaitingDelete.size > 0 && (info & 0x70) === HEAP.delete) this.deleted(record.decode());
    } else if (manager === RM.xlog && info === XLOG.mark) {
      const name = readText(record.decode().main(), 8, 64);
      this.events.push({ ...this.reader.where(), kind: 'mark', name, time: record.time(0) });
    } else if (manager === RM.xlog && info === XLOG.parameters) {
      this.parametersChanged(record.decode());
    } else if (manager === RM.tablespace && info === TABLESPACE.create) {
      const path = readText(record.decode().main(), 4);
      this.events.push({ ...this.reader.where(), kind: 'tablespace-created', oid: record.u32(0), path });
    } else if (manager === RM.tablespace) {
      this.events.push({ ...this.reader.where(), kind: 'tablespace-dropped', oid: record.decode().u32(0) });
    } else if (manager === RM.database) {
      this.databaseChanged(record.decode());
    } else if (manager === RM.origin && info === 0) {
      this.uses('origin', record.decode().u16(8));
    } else if (manager >= RM.firstCustom) {
      this.uses('resource-manager', manager);
    }
  }

  uses(kind: 'origin' | 'resource-manager', id: number): void {
    if (this.used[kind].has(id)) return;
    this.used[kind].add(id);
    this.events.push({ ...this.reader.where(), kind, id });
  }

  private databaseChanged(record: WalRecord): void {
    const [where, oid] = [this.reader.where(), record.u32(0)];
    if (record.info === 0) this.events.push({ ...where, kind: 'database-copied', oid, source: record.u32(8) });
    else if (droppedDatabase(record) !== null) this.dropped(oid, record.xid);
    else if (isDatabaseDrop(record)) this.events.push({ ...where, kind: 'database-moved', oid });
  }

  private parametersChanged(record: WalRecord): void {
    const names = LIMITS.filter((name) => record.major >= 12 || name !== 'max_wal_senders');
    const limits = Object.fromEntries(names.map((name, index) => [name, record.u32(index * 4)]));
    const walLevelMinimal = record.u32(names.length * 4) === 0;
    this.events.push({ ...this.reader.where(), kind: 'parameters', limits, walLevelMinimal });
  }

  /** Of the shared catalogs, only `pg_database` is ever updated in place. */
  private updatedInPlace(record: WalRecord): void {
    const block = record.block(0);
    if (block.database !== 0) return;
    const { major, xid } = record;
    const image = readImage(record, block, this.unzstd);
    const tuple = image && tupleAt(image, record.u16(0));
    const columns = tuple ? tuple.subarray(columnsAt(tuple)) : record.bytes(block.dataAt, block.dataLength);
    const event: Invalidation = { ...this.reader.where(), kind: 'database-invalidated', oid: null, xid };
    if (columns.length > 0) {
      if (!isInvalidDatabase(columns, major)) return;
      event.oid = major >= 12 ? columns.readUInt32LE(0) : (tuple?.readUInt32LE(columnsAt(tuple) - 4) ?? null);
      this.events.push(event);
    }
    this.awaitingDelete.set(`${block.file}/${block.block}/${record.u16(0)}`, event);
  }

  private deleted(record: WalRecord): void {
    const block = record.block(0);
    if (block.database !== 0) return;
    const row = `${block.file}/${block.block}/${record.u16(4)}`;
    const event = this.awaitingDelete.get(row);
    if (!event) return;
    this.awaitingDelete.delete(row);
    event.xid = record.xid;
    if (this.events.includes(event)) return;
    this.events.splice(this.events.findLastIndex(({ lsn }) => lsn < event.lsn) + 1, 0, event);
  }

  /** Before 13 there is one record for each tablespace; the first stands for all. */
  private dropped(oid: number, xid: number): void {
    const earlier = this.events.findLast((event) => 'xid' in event && event.xid === xid);
    if (earlier?.kind === 'database-dropped') return;
    if (earlier?.kind === 'database-invalidated') earlier.oid ??= oid;
    this.events.push({ ...this.reader.where(), kind: 'database-dropped', oid, xid });
  }
}
