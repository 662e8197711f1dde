import { readText, type WalRecord } from './record';
import type { TransactionEnd } from './types';

const KINDS = ['commit', 'prepare', 'abort', 'commit-prepared', 'abort-prepared'] as const;

// The optional parts of a commit or abort, in the order in which they are stored.
const DATABASE = 0x01;
const SUBTRANSACTIONS = 0x02;
const FILES = 0x04;
const STATISTICS = 0x100;
const INVALIDATIONS = 0x08;
const PREPARED_XID = 0x10;

const LONGEST_GID = 200;

/** For a record of the transaction manager; undefined if it does not end a transaction. */
export function endKind(record: WalRecord): TransactionEnd['kind'] | undefined {
  return KINDS[(record.info & 0x70) >> 4];
}

/** Where a part begins in the main data of a decoded commit or abort; -1 if the record lacks it. */
function offsetOf(record: WalRecord, part: number): number {
  const present = record.info & 0x80 ? record.u32(8) : 0;
  if (!(present & part)) return -1;
  let at = present & DATABASE ? 20 : 12;
  if (part === SUBTRANSACTIONS) return at;
  if (present & SUBTRANSACTIONS) at += 4 + 4 * record.u32(at);
  if (part === FILES) return at;
  if (present & FILES) at += 4 + 12 * record.u32(at);
  if (present & STATISTICS) at += 4 + (record.major >= 18 ? 16 : 12) * record.u32(at);
  if (present & INVALIDATIONS) at += 4 + 16 * record.u32(at);
  return at;
}

/** The transaction that a decoded record ends. */
export function endedXid(record: WalRecord, kind: TransactionEnd['kind']): number {
  if (kind === 'prepare') return record.u32(8);
  return kind === 'commit' || kind === 'abort' ? record.xid : record.u32(offsetOf(record, PREPARED_XID));
}

export function endTime(record: WalRecord, kind: TransactionEnd['kind']): number {
  return record.time(kind === 'prepare' ? 16 : 0);
}

/** Reads the main data of a PREPARE record, or a file of `pg_twophase`, which holds the same. */
export function gidOf(state: Buffer, major: number): string {
  return readText(state, major >= 15 ? 72 : major >= 11 ? 64 : 48, LONGEST_GID);
}

/** Appends to `out` the count and then the xids of the subtransactions that a decoded commit or abort ends too. */
export function pushSubtransactions(record: WalRecord, out: number[]): void {
  const at = offsetOf(record, SUBTRANSACTIONS);
  const count = at < 0 ? 0 : record.u32(at);
  out.push(count);
  for (let index = 0; index < count; index++) out.push(record.u32(at + 4 + index * 4));
}

/** Appends to `out` the count, and then tablespace, database and file number, of the files that the record removes. */
export function pushRemovedFiles(record: WalRecord, out: number[]): void {
  const at = offsetOf(record, FILES);
  const count = at < 0 ? 0 : record.u32(at);
  out.push(count);
  for (let index = 0; index < count * 3; index++) out.push(record.u32(at + 4 + index * 4));
}

/** Whether a decoded commit tells other sessions that catalogs have changed. */
export function changesCatalogs(record: WalRecord): boolean {
  return record.info & 0x80 ? (record.u32(8) & INVALIDATIONS) !== 0 : false;
}
