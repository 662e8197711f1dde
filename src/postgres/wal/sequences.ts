import { columnsAt } from '../catalog/page';
import type { Lsn } from '../lsn';
import type { RecordReader } from './reader';
import { RM } from './record';

/** The least and the greatest value that the WAL gives a sequence, in decimal, by `database/file`. */
export type SequenceRanges = Record<string, [string, string]>;

/** A sequence is logged ahead of the values that it hands out, so these bound them. Records before `from` do not count. */
export function widenRanges(ranges: SequenceRanges, reader: RecordReader, from: Lsn): void {
  const { record } = reader;
  const first = Number(from - reader.lsnAt(0));
  while (reader.next()) {
    if (record.manager !== RM.sequence || reader.start < first) continue;
    const tuple = record.decode().main().subarray(12);
    // In 9.6 the row begins with the sequence's name.
    const value = tuple.readBigInt64LE(columnsAt(tuple) + (record.major < 10 ? 64 : 0));
    const key = `${record.u32(4)}/${record.u32(8)}`;
    const [least = value, greatest = value] = ranges[key]?.map(BigInt) ?? [];
    ranges[key] = [String(value < least ? value : least), String(value > greatest ? value : greatest)];
  }
}
