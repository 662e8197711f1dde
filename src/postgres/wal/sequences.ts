import { columnsAt } from '../catalog/page';
import type { Lsn } from '../lsn';
import type { RecordReader } from './reader';
import { RM, type WalRecord } from './record';
import { endedXid, endKind, pushRemovedFiles, pushSubtransactions } from './transaction';

/** What the WAL says of sequences. It knows each by its file, as `database/file`. */
export interface SequenceLog {
  /** The least and the greatest value, in decimal. A sequence is logged ahead of the values that it hands out. */
  ranges: Record<string, [string, string]>;
  /** Altering a sequence gives it a new file. For a removed file: the sequences' files that the same transaction made. */
  heirs: Record<string, string[]>;
}

const STORAGE_CREATE = 0x10;

/** Fills a log from segments that come in WAL order. */
export class SequenceFollower {
  private readonly created = new Set<string>();
  private readonly madeBy = new Map<number, string[]>();

  /** Records before `from` do not count. */
  constructor(
    private readonly log: SequenceLog,
    private readonly from: Lsn,
  ) {}

  read(reader: RecordReader): void {
    const { record } = reader;
    const first = Number(this.from - reader.lsnAt(0));
    while (reader.next()) {
      if (reader.start < first) continue;
      if (record.manager === RM.sequence) this.logged(record.decode());
      else if (record.manager === RM.storage && record.info === STORAGE_CREATE)
        this.created.add(fileOf(record.decode()));
      else if (record.manager === RM.transaction && this.madeBy.size > 0) this.ended(record);
    }
  }

  private logged(record: WalRecord): void {
    const { ranges } = this.log;
    const tuple = record.main().subarray(12);
    // In 9.6 the row begins with the sequence's name.
    const value = tuple.readBigInt64LE(columnsAt(tuple) + (record.major < 10 ? 64 : 0));
    const file = fileOf(record);
    const [least = value, greatest = value] = ranges[file]?.map(BigInt) ?? [];
    ranges[file] = [String(value < least ? value : least), String(value > greatest ? value : greatest)];
    if (this.created.delete(file)) this.madeBy.set(record.xid, [...(this.madeBy.get(record.xid) ?? []), file]);
  }

  private ended(record: WalRecord): void {
    const kind = endKind(record);
    if (!kind || kind === 'prepare') return;
    const [children, removed]: [number[], number[]] = [[], []];
    pushSubtransactions(record.decode(), children);
    const xids = [endedXid(record, kind), ...children.slice(1)];
    const made = xids.flatMap((xid) => this.madeBy.get(xid) ?? []);
    for (const xid of xids) this.madeBy.delete(xid);
    if (made.length === 0 || kind.startsWith('abort')) return;
    pushRemovedFiles(record, removed);
    for (let at = 1; at < removed.length; at += 3) this.log.heirs[`${removed[at + 1]}/${removed[at + 2]}`] = made;
  }
}

function fileOf(record: WalRecord): string {
  return `${record.u32(4)}/${record.u32(8)}`;
}
