import type { SegmentInput } from '../../postgres/wal/in-order';
import { RecordReader } from '../../postgres/wal/reader';
import { RM } from '../../postgres/wal/record';
import { forEachRow, rowWriteOf } from '../../postgres/wal/row-writes';
import { changesCatalogs, endKind, pushRemovedFiles } from '../../postgres/wal/transaction';
import { noteDropped } from '../../system/buffers';
import { asBuffer, type Task } from '../../system/pool';

/** Numbers in a row of `Trace.writes`: the record's WAL position, xid, file, and the row's old and new position. */
export const WRITE = 5;
/** The new position of a row that goes to another partition, where a later record inserts it. */
export const ELSEWHERE = -1;

/** What one segment did to the rows of some files. */
export interface Trace {
  bytes: Uint8Array;
  writes: Float64Array;
  /** The commits that changed catalogs, with those of the files that they removed. */
  commits: { lsn: number; removed: number[] }[];
  /** The WAL is sound up to here. */
  validUntil: number;
}

export const traceTask: Task<SegmentInput & { database: number; files: number[] }, Trace> = {
  name: 'trace-segment',
  run({ format, segment, bytes, head, database, files }, transfer) {
    const reader = new RecordReader(format, segment, asBuffer(bytes), head);
    const [base, wanted, writes] = [Number(reader.lsnAt(0)), new Set(files), [] as number[]];
    const commits: Trace['commits'] = [];
    while (reader.next()) {
      const { record } = reader;
      const lsn = base + reader.start;
      const write = rowWriteOf(record);
      if (write) {
        const { database: oid, file } = record.decode().block(0);
        if (oid === database && wanted.has(file))
          forEachRow(record, write, (from, to) =>
            writes.push(lsn, record.xid, file, from, write === 'moved' ? ELSEWHERE : to),
          );
      } else if (
        record.manager === RM.transaction &&
        endKind(record)?.startsWith('commit') &&
        changesCatalogs(record.decode())
      ) {
        const listed: number[] = [];
        pushRemovedFiles(record, listed);
        const removed = listed.filter(
          (file, at) => at > 0 && at % 3 === 0 && listed[at - 1] === database && wanted.has(file),
        );
        commits.push({ lsn, removed });
      }
    }
    const packed = new Float64Array(writes);
    noteDropped(bytes.length);
    transfer.push(packed.buffer, bytes.buffer as ArrayBuffer);
    return {
      bytes,
      writes: packed,
      commits,
      validUntil: base + (reader.ending === 'open' ? reader.end : format.segmentSize),
    };
  },
};
