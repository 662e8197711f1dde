import type { Lsn } from '../../postgres/lsn';
import { blankRecords, type Patch } from '../../postgres/wal/blank';
import type { SegmentInput } from '../../postgres/wal/in-order';
import { RecordReader } from '../../postgres/wal/reader';
import { asBuffer, type Task } from '../../system/pool';
import { leftOutOf } from '../files/left-out';
import type { ScratchContents } from '../request';

export interface Blanked {
  bytes: Uint8Array;
  earlier: Patch[];
  /** The WAL is sound up to here. */
  validUntil: Lsn;
}

/** Makes a segment fit for a partial copy. */
export const blankTask: Task<SegmentInput & { contents: ScratchContents }, Blanked> = {
  name: 'blank-segment',
  run({ format, segment, bytes, head, contents }, transfer) {
    const reader = new RecordReader(format, segment, asBuffer(bytes), head);
    const earlier = blankRecords(reader, asBuffer(bytes), leftOutOf(contents));
    transfer.push(bytes.buffer as ArrayBuffer);
    return { bytes, earlier, validUntil: reader.lsnAt(reader.ending === 'open' ? reader.end : format.segmentSize) };
  },
};
