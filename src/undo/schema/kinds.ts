import type { ForeignKey } from '../rows/constraints';

/** In the order in which they are made, where no dependency says otherwise. Rows are put back after `column`. */
export const KINDS = [
  'schema',
  'extension',
  'type',
  'function',
  'sequence',
  'table',
  'column',
  'owner',
  'grant',
  'default',
  'not-null',
  'identity',
  'owned-by',
  'setting',
  'inherited',
  'attachment',
  'constraint',
  'index',
  'foreign-key',
  'view',
  'trigger',
  'rule',
  'policy',
  'statistics',
  'publication',
  'large-object',
  'comment',
  'name',
  'other',
] as const;

export type Kind = (typeof KINDS)[number];

export interface ObjectRow {
  kind: Kind;
  /** Stays the same for as long as the object lives. */
  key: string;
  /** As `COMMENT ON` names it. */
  label: string;
  /** As `pg_depend` names it. */
  address?: string;
  /** The object that it goes with, and the table or view that it belongs to. */
  parent?: string | null;
  relation?: number | null;
  needs?: string[];
  /** Statements. Null where pgtide cannot write one; an empty one where none is needed. */
  make: string | null;
  remove?: string | null;
  /** Turns another version of the object into this one, if their `shape` is the same. */
  change?: string | null;
  shape?: string | null;
  /** What is compared, if not `make`. Texts that differ only since something else was renamed have the same `stamp`. */
  definition?: string | null;
  stamp?: string | null;
  /** For one that can be renamed. */
  name?: string;
  schema?: string;
  schemaOid?: number;
  owner?: string | null;
  /** As `GRANT` names it, and what others than its owner may do: privilege, role, and whether they may pass it on. */
  grantedOn?: string;
  grants?: [string, string, boolean][] | null;
  detail?: Detail;
}

export interface Detail {
  /** For a table, the text around its columns. For a column, its own text and its number. */
  head?: string;
  tail?: string;
  number?: number;
  isLocal?: boolean;
  /** For a materialized view. */
  refresh?: string | null;
  /** For a partition, or a child without a bound. */
  parent?: number;
  parentName?: string;
  child?: string;
  bound?: string | null;
  condition?: string | null;
  columns?: string | null;
  sequence?: string;
  foreignKey?: ForeignKey;
}
