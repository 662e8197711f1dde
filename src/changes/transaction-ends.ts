// Reads the entry of `Digest.ends` that begins at `at`. Only `readEnd` allocates.
import type { Outcomes } from '../postgres/catalog/outcomes';
import type { Moment } from '../text/moment';
import type { FileId } from './open-transactions';

const [OFFSET, TIME, COMMITTED, XID, CHILD_COUNT, CHILDREN] = [0, 1, 2, 3, 4, 5];

export interface End {
  offset: number;
  time: Moment;
  committed: boolean;
  xid: number;
  /** With the subtransactions that were not rolled back. */
  xids: ReadonlySet<number>;
  removed: FileId[];
}

function fileCountAt(ends: Float64Array, at: number): number {
  return at + CHILDREN + ends[at + CHILD_COUNT]!;
}

export function nextEnd(ends: Float64Array, at: number): number {
  const countAt = fileCountAt(ends, at);
  return countAt + 1 + 3 * ends[countAt]!;
}

export function offsetOfEnd(ends: Float64Array, at: number): number {
  return ends[at + OFFSET]!;
}

export function xidOfEnd(ends: Float64Array, at: number): number {
  return ends[at + XID]!;
}

/** Null for an abort. */
export function commitTime(ends: Float64Array, at: number): Moment | null {
  return ends[at + COMMITTED] === 1 ? ends[at + TIME]! : null;
}

export function removesFiles(ends: Float64Array, at: number): boolean {
  return ends[fileCountAt(ends, at)]! > 0;
}

/** Whether the transaction or one of its subtransactions passes the test. */
export function someMember(ends: Float64Array, at: number, test: (xid: number) => boolean): boolean {
  for (let child = at + CHILDREN; child < fileCountAt(ends, at); child++) if (test(ends[child]!)) return true;
  return test(ends[at + XID]!);
}

export function decide(ends: Float64Array, at: number, outcomes: Outcomes): void {
  const committed = ends[at + COMMITTED] === 1;
  outcomes.decide(ends[at + XID]!, committed);
  for (let child = at + CHILDREN; child < fileCountAt(ends, at); child++) outcomes.decide(ends[child]!, committed);
}

export function readEnd(ends: Float64Array, at: number): End {
  const xid = ends[at + XID]!;
  const countAt = fileCountAt(ends, at);
  const removed = Array.from({ length: ends[countAt]! }, (_, index) => {
    const [tablespace = 0, database = 0, file = 0] = ends.subarray(countAt + 1 + index * 3);
    return { tablespace, database, file };
  });
  const xids = new Set([xid, ...ends.subarray(at + CHILDREN, countAt)]);
  return {
    offset: ends[at + OFFSET]!,
    time: ends[at + TIME]!,
    committed: ends[at + COMMITTED] === 1,
    xid,
    xids,
    removed,
  };
}
