import type { XidRange } from '../changes/types';

/** What to take back. It has either `xids` or a span of time. */
export interface UndoRequest {
  xids: XidRange[];
  /** Commit times in ISO 8601, both inclusive. */
  span?: { since: string; until: string };
  /** Within the span, only transactions that wrote the same tables in the same ways as one of these. */
  like: number[];
  /** As the user wrote them. None means all. */
  tables: string[];
  timeline?: number;
  skipConflicts: boolean;
  /** Change no table, and put the old rows into this new schema. */
  into?: string;
  /** Write the SQL for the command to collect. */
  writesScript: boolean;
}

export interface TableCounts {
  schema: string;
  name: string;
  /** What the undo does. */
  inserted: number;
  updated: number;
  deleted: number;
  /** Updated rows that have been written since in other columns, which stay as they are. */
  merged: number;
}

export interface ObjectChange {
  action: 'restore' | 'revert' | 'remove';
  object: string;
}

export interface Conflict {
  /** A table, or another object. */
  object: string;
  /** The row's key, or all its columns. Null where the conflict is not about one row. */
  row: string | null;
  reason: string;
  /** Whether `--skip-conflicts` gets past it. */
  skippable: boolean;
}

/** It holds row values, so it reaches the command through a file, and never through Temporal. */
export interface UndoReport {
  applied: boolean;
  /** The undo's own transaction. */
  xid: number | null;
  database: string;
  undone: number[];
  tables: TableCounts[];
  objects: ObjectChange[];
  /** The first of them. */
  conflicts: Conflict[];
  conflictCount: number;
  /** It cannot be applied as it was asked for. */
  blocked: boolean;
  warnings: string[];
  samples: { table: string; change: string }[];
  /** How long the transaction held its locks. */
  lockedMs: number | null;
}

/** All that a workflow learns of a report. */
export interface UndoOutcome {
  /** The scratch folder that holds the report. */
  id: string;
  applied: boolean;
  xid: number | null;
  /** Names the transactions and their database. */
  subject: string;
  /** There is something to apply, and nothing in its way. */
  ready: boolean;
}
