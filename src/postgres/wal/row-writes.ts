import { HEAP, RM, type WalRecord } from './record';

export const MULTI_INSERT = 0x50;
export const INITIALIZES_PAGE = 0x80;
// Flags of a heap delete: it takes back a speculative insert, or moves the row to another partition.
const IS_SUPER = 0x08;
const IS_MOVE = 0x10;

/** Where a row lies in its file: its block times this, plus its item. Zero stands for no row. */
const ITEMS = 2 ** 16;

export type RowWrite = 'inserted' | 'updated' | 'deleted' | 'moved' | 'withdrawn';

export function positionOf(block: number, item: number): number {
  return block * ITEMS + item;
}

export function blockAt(position: number): number {
  return Math.floor(position / ITEMS);
}

export function itemAt(position: number): number {
  return position % ITEMS;
}

/** What a record does to rows of a table; null if it writes none. Locking, pruning and freezing write none. */
export function rowWriteOf(record: WalRecord): RowWrite | null {
  const type = record.info & 0x70;
  if (record.manager === RM.heap2) return type === MULTI_INSERT ? 'inserted' : null;
  if (record.manager !== RM.heap) return null;
  if (type === HEAP.insert) return 'inserted';
  if (type === HEAP.update || type === HEAP.hotUpdate) return 'updated';
  if (type !== HEAP.delete) return null;
  const flags = record.decode().u8(7);
  return flags & IS_SUPER ? 'withdrawn' : flags & IS_MOVE ? 'moved' : 'deleted';
}

/** An update names its new page first, and its old one only if that is another. Gives the old page's reference. */
export function oldPageOf(record: WalRecord): 0 | 1 {
  return record.blockCount > 1 && record.block(1).id === 1 && record.block(1).fork === 0 ? 1 : 0;
}

/** The items that a decoded multi-insert fills. */
export function insertedItems(record: WalRecord): number[] {
  const fromFirst = record.info & INITIALIZES_PAGE;
  return Array.from({ length: record.u16(2) }, (_, row) => (fromFirst ? row + 1 : record.u16(4 + 2 * row)));
}

/** Calls `visit` with the old and the new position of each row that a decoded record writes. */
export function forEachRow(record: WalRecord, write: RowWrite, visit: (from: number, to: number) => void): void {
  const { block } = record.block(0);
  if (record.manager === RM.heap2) for (const item of insertedItems(record)) visit(0, positionOf(block, item));
  else if (write === 'inserted') visit(0, positionOf(block, record.u16(0)));
  else if (write !== 'updated') visit(positionOf(block, record.u16(4)), 0);
  else visit(positionOf(record.block(oldPageOf(record)).block, record.u16(4)), positionOf(block, record.u16(12)));
}
