import type { Moment } from '../../text/moment';

export const RECORD_HEADER = 24;
export const MAX_RECORD = 2 ** 30;

/** Resource managers. */
export const RM = {
  xlog: 0,
  transaction: 1,
  storage: 2,
  database: 4,
  tablespace: 5,
  relmap: 7,
  standby: 8,
  heap2: 9,
  heap: 10,
  sequence: 15,
  origin: 19,
  /** From here on they belong to extensions. */
  firstCustom: 128,
};
/** Record types of two of them. Those of the heap are in `info & 0x70`. */
export const XLOG = {
  shutdown: 0x00,
  checkpoint: 0x10,
  noOperation: 0x20,
  switch: 0x40,
  backupEnd: 0x50,
  parameters: 0x60,
  mark: 0x70,
  fullPageWrites: 0x80,
  endOfRecovery: 0x90,
  hintImage: 0xa0,
  image: 0xb0,
};
export const HEAP = { insert: 0x00, delete: 0x10, update: 0x20, hotUpdate: 0x40, inPlace: 0x70 };

export const STORAGE = { create: 0x10, truncate: 0x20 };

export const TABLESPACE = { create: 0x00 };

export const POSTGRES_EPOCH = 946_684_800e6;
const MAX_BLOCK_ID = 32;

export function align8(offset: number): number {
  return Math.ceil(offset / 8) * 8;
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** A data page that a record changes. Offsets are into the record's `view`. */
export class BlockReference {
  id = 0;
  tablespace = 0;
  database = 0;
  file = 0;
  fork = 0;
  block = 0;
  imageAt = 0;
  /** Zero when the record holds no image of the page. */
  imageLength = 0;
  imageFlags = 0;
  holeAt = 0;
  dataAt = 0;
  dataLength = 0;
}

/**
 * The record that a reader stands on. The object and its bytes are reused for the next record, so copy what must last.
 * Whatever reads beyond a record's bounds throws a `RangeError`.
 */
export class WalRecord {
  view: DataView = new DataView(new ArrayBuffer(0));
  at = 0;
  length = 0;
  xid = 0;
  manager = 0;
  /** The resource manager's four bits. */
  info = 0;
  /** Set by `decode`, as are the blocks and the main data. */
  blockCount = 0;
  mainLength = 0;
  /** The replication origin whose change this is; 0 for the server's own. */
  origin = 0;
  private mainAt = 0;
  private readonly blocks = Array.from({ length: MAX_BLOCK_ID + 1 }, () => new BlockReference());

  constructor(readonly major: number) {}

  moveTo(view: DataView, at: number, length: number): void {
    this.view = view;
    this.at = at;
    this.length = length;
    this.xid = view.getUint32(at + 4, true);
    this.info = view.getUint8(at + 16) & 0xf0;
    this.manager = view.getUint8(at + 17);
  }

  /** Finds the block references and the main data. */
  decode(): this {
    const { view } = this;
    const end = this.at + this.length;
    let at = this.at + RECORD_HEADER;
    let payload = 0;
    this.blockCount = this.mainLength = this.origin = 0;
    while (end - at > payload) {
      const id = view.getUint8(at++);
      if (id >= 254) {
        this.mainLength = id === 255 ? view.getUint8(at) : view.getUint32(at, true);
        at += id === 255 ? 1 : 4;
        payload += this.mainLength;
        break;
      }
      if (id >= 252) {
        if (id === 253) this.origin = view.getUint16(at, true);
        at += id === 253 ? 2 : 4;
        continue;
      }
      const block = this.blocks[this.blockCount];
      if (!block || id > MAX_BLOCK_ID) throw new RangeError('impossible block reference');
      block.id = id;
      at = this.readReference(block, at);
      payload += block.imageLength + block.dataLength;
      this.blockCount++;
    }
    if (end - at !== payload) throw new RangeError('the parts do not add up');
    for (let index = 0; index < this.blockCount; index++) {
      const block = this.blocks[index]!;
      block.imageAt = at;
      block.dataAt = at + block.imageLength;
      at = block.dataAt + block.dataLength;
    }
    this.mainAt = at;
    return this;
  }

  /** The nth block reference, whatever its id. */
  block(index: number): BlockReference {
    if (index >= this.blockCount) throw new RangeError('a block reference is missing');
    return this.blocks[index]!;
  }

  bytes(at: number, length: number): Buffer {
    return Buffer.from(this.view.buffer, this.view.byteOffset + at, length);
  }

  /** The main data. The methods below read single fields of it without allocating. */
  main(): Buffer {
    return this.bytes(this.mainAt, this.mainLength);
  }

  u8(offset: number): number {
    return this.view.getUint8(this.field(offset, 1));
  }

  u16(offset: number): number {
    return this.view.getUint16(this.field(offset, 2), true);
  }

  u32(offset: number): number {
    return this.view.getUint32(this.field(offset, 4), true);
  }

  i64(offset: number): number {
    return (this.u32(offset + 4) | 0) * 2 ** 32 + this.u32(offset);
  }

  time(offset: number): Moment {
    return this.i64(offset) + POSTGRES_EPOCH;
  }

  private field(offset: number, size: number): number {
    if (offset < 0 || offset + size > this.mainLength) throw new RangeError('the main data is too short');
    return this.mainAt + offset;
  }

  private readReference(block: BlockReference, from: number): number {
    const { view } = this;
    const flags = view.getUint8(from);
    let at = from + 3;
    block.fork = flags & 0x0f;
    block.dataLength = view.getUint16(from + 1, true);
    block.imageLength = 0;
    if (flags & 0x10) {
      block.imageLength = view.getUint16(at, true);
      block.holeAt = view.getUint16(at + 2, true);
      block.imageFlags = view.getUint8(at + 4);
      const isCompressed = block.imageFlags & (this.major >= 15 ? 0x1c : 0x02);
      at += isCompressed && block.imageFlags & 1 ? 7 : 5;
    }
    if (flags & 0x80) {
      const before = this.block(Math.max(this.blockCount - 1, 0));
      block.tablespace = before.tablespace;
      block.database = before.database;
      block.file = before.file;
    } else {
      block.tablespace = view.getUint32(at, true);
      block.database = view.getUint32(at + 4, true);
      block.file = view.getUint32(at + 8, true);
      at += 12;
    }
    block.block = view.getUint32(at, true);
    return at + 4;
  }
}

/** Text that ends at its first NUL, or after `room` bytes. */
export function readText(bytes: Buffer, at: number, room = bytes.length - at): string {
  const field = bytes.subarray(at, at + room);
  const end = field.indexOf(0);
  return field.toString('utf8', 0, end < 0 ? field.length : end);
}
