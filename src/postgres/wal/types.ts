import type { Moment } from '../../text/moment';
import type { Lsn } from '../lsn';

/** What a reader must know of the cluster whose WAL it reads. */
export interface WalFormat {
  major: number;
  /** Decimal. */
  systemId: string;
  segmentSize: number;
}

/** One record. `end` is where the next may begin, as PostgreSQL reports a replay position; a switch ends its segment. */
export interface RecordPosition {
  lsn: Lsn;
  end: Lsn;
}

/**
 * The record that decided a top-level transaction. For a prepared one, `xid` is the prepared xid.
 * An abort may also be that of a subtransaction: neither the WAL nor recovery tells the two apart.
 */
export interface TransactionEnd extends RecordPosition {
  kind: 'commit' | 'abort' | 'prepare' | 'commit-prepared' | 'abort-prepared';
  xid: number;
  time: Moment;
  /** The name that PREPARE TRANSACTION gave it. */
  gid?: string;
}

/** Where a segment's records lie: for each its start, its end, and 1 if a transaction wrote it. Offsets in the segment. */
export type RecordIndex = Int32Array;

/** The settings that a hot standby must have at least as high as its primary. */
export type Limits = Record<string, number>;

/** A rare record that planning must know of. */
export type WalEvent = RecordPosition &
  (
    | { kind: 'mark'; name: string; time: Moment }
    | { kind: 'tablespace-created'; oid: number; path: string }
    | { kind: 'tablespace-dropped'; oid: number }
    | { kind: 'parameters'; limits: Limits; walLevelMinimal: boolean }
    /** The in-place update of `pg_database` by which DROP DATABASE first does harm. `oid` is null if unreadable. */
    | { kind: 'database-invalidated'; oid: number | null; xid: number }
    | { kind: 'database-dropped'; oid: number; xid: number }
    /** Replay copies the files of `source`, as it finds them. Moving a database copies it from itself. */
    | { kind: 'database-copied'; oid: number; source: number }
    /** The old folder of a moved database is removed. This follows the commit. */
    | { kind: 'database-moved'; oid: number }
    /** Two-phase transactions whose other record lies in another segment. */
    | { kind: 'prepared'; xid: number; gid: string }
    | { kind: 'prepared-ended'; xid: number }
    /** The first use in the segment of a replication origin, or of an extension's resource manager. */
    | { kind: 'origin' | 'resource-manager'; id: number }
  );

/**
 * What planning needs of one segment, in a few hundred bytes. It covers the records whose last byte lies in the
 * segment, so it never depends on a later one.
 */
export interface SegmentSummary {
  /** Null when no record ends here. */
  first: RecordPosition | null;
  last: RecordPosition | null;
  /**
   * - switch: it ends with a switch record.
   * - full: it is valid to its last byte, perhaps inside a record that goes on in the next segment.
   * - open: valid WAL stops short of the end. That is normal for a segment still being written, and damage in any other.
   */
  ending: 'switch' | 'full' | 'open';
  /** Why reading stopped, for an open ending. */
  stoppedBecause?: string;
  /** Over every `TransactionEnd`; null when there is none. Times and xids are minima and maxima, not first and last. */
  transactions: { count: number; minTime: Moment; maxTime: Moment; minXid: number; maxXid: number } | null;
  /** The earliest and latest time on any record: transactions, marks, checkpoints, the end of a recovery. */
  minTime: Moment | null;
  maxTime: Moment | null;
  events: WalEvent[];
}
