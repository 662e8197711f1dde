// Turns WAL records into records that do nothing, so that a server can replay the rest without their files.
import { crcOf } from './crc';
import { LONG_HEADER, SHORT_HEADER } from './header';
import type { RecordReader } from './reader';
import { RECORD_HEADER, RM, STORAGE, TABLESPACE, type WalRecord, XLOG } from './record';

const STANDBY_LOCK = 0x00;
const LONG_MAIN_DATA = 254;
/** All that changes lies in the two words of eight bytes that begin here. No page boundary parts a word. */
const WORDS = [16, 24];

/** Eight bytes that belong at an offset from the segment's start. A negative one lies in the segment before. */
export interface Patch {
  offset: number;
  bytes: Uint8Array;
}

export type FileTest = (database: number, file: number) => boolean;

/**
 * Exclusive locks are left out too. They would only keep a standby's queries from a table that is still there. And so is
 * the making of a tablespace at a path, which is the source's own.
 */
function isNeedless(record: WalRecord, isLeftOut: FileTest): boolean {
  const { manager, info } = record.decode();
  if (record.blockCount > 0) return isLeftOut(record.block(0).database, record.block(0).file);
  if (manager === RM.standby) return info === STANDBY_LOCK;
  if (manager === RM.tablespace) return info === TABLESPACE.create && record.u8(4) !== 0;
  if (manager !== RM.storage) return false;
  return info === STORAGE.create ? isLeftOut(record.u32(4), record.u32(8)) : isLeftOut(record.u32(8), record.u32(12));
}

/** The record keeps its length, its link and its transaction. The rest becomes main data that nobody reads. */
function blank({ view, at, length }: WalRecord): void {
  view.setUint8(at + 16, XLOG.noOperation);
  view.setUint8(at + 17, RM.xlog);
  view.setUint8(at + RECORD_HEADER, LONG_MAIN_DATA);
  view.setUint32(at + RECORD_HEADER + 1, length - RECORD_HEADER - 5, true);
  view.setInt32(at + 20, crcOf(view, at, length), true);
}

/**
 * Reads a segment to its end, and blanks the records of the files that are left out, in `segment` itself. Gives what must
 * still be written into the segment before, where the first record began.
 */
export function blankRecords(reader: RecordReader, segment: Buffer, isLeftOut: FileTest): Patch[] {
  const earlier: Patch[] = [];
  while (reader.next()) {
    const { record, start } = reader;
    if (!isNeedless(record, isLeftOut)) continue;
    blank(record);
    if (record.view.buffer === segment.buffer) continue;
    // The reader has put together a record that crosses pages, so its words go back one by one.
    const pageSize = segment.readUInt32LE(36);
    const pageEnd = (Math.floor(start / pageSize) + 1) * pageSize;
    for (const word of WORDS) {
      const offset = start + word + (start + word < pageEnd ? 0 : pageEnd === 0 ? LONG_HEADER : SHORT_HEADER);
      const bytes = record.bytes(record.at + word, 8);
      if (offset < 0) earlier.push({ offset, bytes: new Uint8Array(bytes) });
      else segment.set(bytes, offset);
    }
  }
  return earlier;
}
