import { readImage, type Unzstd } from '../wal/image';
import { type BlockReference, HEAP, RM, type WalRecord } from '../wal/record';
import { INITIALIZES_PAGE, insertedItems, MULTI_INSERT, oldPageOf } from '../wal/row-writes';

const PREFIX_FROM_OLD = 0x20;
const SUFFIX_FROM_OLD = 0x40;
/** The WAL keeps this much of a tuple's header. */
const LOGGED_HEADER = 5;

/** One change to a catalog's page. It owns its bytes, so it can cross to another thread. */
export type Edit = { block: number } & (
  | { kind: 'page'; image: Uint8Array | null }
  | { kind: 'delete'; item: number; xid: number }
  | { kind: 'overwrite'; item: number; columns: Uint8Array }
  /** `logged` is the tuple as the WAL has it, less the `prefix` and `suffix` that it shares with the item `from`. */
  | { kind: 'insert'; item: number; xid: number; logged: Uint8Array; from: number; prefix: number; suffix: number }
);

/** Each tuple of a multi-insert follows its length, at an even offset. */
function multiInserts(record: WalRecord, block: number, data: Buffer): Edit[] {
  let at = 0;
  return insertedItems(record).map((item) => {
    const end = at + 2 + LOGGED_HEADER + data.readUInt16LE(at);
    const logged = new Uint8Array(data.subarray(at + 2, end));
    at = end + (end % 2);
    return { kind: 'insert', block, item, xid: record.xid, logged, from: 0, prefix: 0, suffix: 0 };
  });
}

/** What a decoded record does to one of the heap pages that it refers to. Pruning, freezing and locking change no row. */
export function editsOf(record: WalRecord, reference: BlockReference, unzstd: Unzstd): Edit[] {
  const { block } = reference;
  const { xid } = record;
  const type = record.manager === RM.heap ? record.info & 0x70 : null;
  const isUpdate = type === HEAP.update || type === HEAP.hotUpdate;
  const isMultiInsert = record.manager === RM.heap2 && (record.info & 0x70) === MULTI_INSERT;
  const hasImage = reference.imageLength > 0;
  const edits: Edit[] = [];

  if (hasImage) edits.push({ kind: 'page', block, image: readImage(record, reference, unzstd) });
  else if ((type !== null || isMultiInsert) && record.info & INITIALIZES_PAGE && reference.id === 0) {
    edits.push({ kind: 'page', block, image: null });
  }

  if (type === HEAP.delete || (isUpdate && reference.id === oldPageOf(record))) {
    edits.push({ kind: 'delete', block, item: record.u16(4), xid });
  }
  if (hasImage || reference.id !== 0) return edits;

  const data = record.bytes(reference.dataAt, reference.dataLength);
  if (isMultiInsert) return [...edits, ...multiInserts(record, block, data)];
  if (type === HEAP.inPlace) {
    edits.push({ kind: 'overwrite', block, item: record.u16(0), columns: new Uint8Array(data) });
  } else if (type === HEAP.insert || isUpdate) {
    const flags = isUpdate ? record.u8(7) : 0;
    const suffixAt = flags & PREFIX_FROM_OLD ? 2 : 0;
    edits.push({
      kind: 'insert',
      block,
      item: record.u16(isUpdate ? 12 : 0),
      xid,
      logged: new Uint8Array(data.subarray(flags & SUFFIX_FROM_OLD ? suffixAt + 2 : suffixAt)),
      from: isUpdate ? record.u16(4) : 0,
      prefix: flags & PREFIX_FROM_OLD ? data.readUInt16LE(0) : 0,
      suffix: flags & SUFFIX_FROM_OLD ? data.readUInt16LE(suffixAt) : 0,
    });
  }
  return edits;
}
