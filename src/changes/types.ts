import type { BackupFiles } from '../postgres/catalog/backup-files';
import type { WalFormat } from '../postgres/wal/types';
import type { JobControl } from '../system/job-control';
import type { Pool } from '../system/pool';
import type { Moment } from '../text/moment';

/** A base backup and the WAL after it, along one lineage. Reading begins at the backup's `startLsn`. */
export interface ChangeSource {
  format: WalFormat;
  backup: BackupFiles;
  lastSegment: number;
  /** The last segment is still being written, so it is no damage if it stops short. */
  lastIsOpen?: boolean;
  /** Called for several segments at once, and for a few of them twice. The buffer is only read. */
  load: (segment: number) => Promise<Buffer>;
  pool: Pool;
  job: JobControl;
}

export interface ChangeFilter {
  /** `name` or `schema.name`, as it was at the time. A parent stands for its partitions. */
  table?: string;
  database?: string;
  /**
   * The fewest rows of one table, with its partitions, that count as many; 100 unless given.
   * When given, it also hides dropped and truncated tables that are known to have been smaller.
   */
  minRows?: number;
  /** Commit times, both inclusive. */
  since?: Moment;
  until?: Moment;
}

/** From the gravest down. `unknown`: files were removed, but nothing tells whether by a drop or by routine work. */
export const CHANGE_KINDS = [
  'database-dropped',
  'schema-dropped',
  'table-dropped',
  'truncated',
  'column-dropped',
  'unknown',
  'large-objects-deleted',
  'deleted',
  'updated',
  'column-retyped',
  'object-dropped',
  'object-replaced',
] as const;
export type ChangeKind = (typeof CHANGE_KINDS)[number];

/** True where rows were counted one by one; the other kinds concern whole tables, columns or objects. */
export function isCounted(kind: ChangeKind): boolean {
  return kind === 'deleted' || kind === 'updated';
}

/** Names are as they were before the transaction, unquoted. Null means unknown. */
export interface TableName {
  schema: string | null;
  name: string | null;
}

export interface TableChange extends TableName {
  kind: ChangeKind;
  /** The file number, which is all that is known of a table without a name. */
  file: number;
  /** What it is a partition or child of, nearest first. */
  parents: TableName[];
  /** For `column-dropped` and `column-retyped`. */
  columns?: string[];
  /** Counted for `deleted` and `updated`; otherwise the same as `tableRows`. */
  rows: number | null;
  /** Estimates for the whole table, from its last VACUUM or ANALYZE. */
  tableRows: number | null;
  tableBytes: number | null;
}

export interface ObjectChange extends TableName {
  kind: 'object-dropped' | 'object-replaced';
  type: 'view' | 'function';
}

/** Transaction ids from the first to the last. */
export type XidRange = [first: number, last: number];

/** One destructive transaction, or many small ones that did the same in quick succession. It is plain JSON. */
export interface Change {
  /** The top-level transaction; of many, the first. */
  xid: number;
  /** Of its commit: ISO 8601, and where the record begins. */
  time: string;
  lsn: string;
  /** How many transactions it stands for, and when the last committed. */
  transactions: number;
  lastTime: string;
  /** All of them; null if they are too many, and too scattered among others, to be listed. */
  xids: XidRange[] | null;
  /** See `shapeOf`. */
  shape: string;
  /** It is the transaction of a `pgtide undo`, or of the SQL that one wrote. */
  isUndo: boolean;
  database: string | null;
  databaseOid: number;
  /** The gravest thing it did. */
  kind: ChangeKind;
  droppedSchemas: string[];
  /** Gravest first, then largest. A table that was both deleted from and updated is there twice. */
  tables: TableChange[];
  objects: ObjectChange[];
  /** How many large objects it removed. */
  largeObjects: number;
  /** Sums over `tables` of what is known; `bytes` only over those that were lost whole. */
  rows: number | null;
  bytes: number | null;
  /** Sentences on what cannot be known or brought back. */
  caveats: string[];
}

export interface ChangeReport {
  /** In commit order. */
  changes: Change[];
  /** Those before the span, which show what is routine. */
  earlier: Change[];
  /** Where and why the WAL could not be read on, so that later changes are missing; null if it was read to its end. */
  stopped: { segment: number; reason: string } | null;
}

export interface ListedChange extends Change {
  /** The timeline that wrote it. */
  timeline: number;
  /** It is not part of the live history, so a recovery to it needs `--timeline`. */
  abandoned: boolean;
  /** The same is done again and again. */
  routine: boolean;
  /** The undo that has taken all of it back. */
  undoneBy: number | null;
}
