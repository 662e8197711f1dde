import { CAVEATS, type RawChange } from './classify';
import { isNamed, spellingsOf } from './names';
import { type Change, CHANGE_KINDS, type ChangeFilter, type ChangeKind, isCounted, type TableChange } from './types';

export const DEFAULT_MIN_ROWS = 100;

/** The same for all partitions of a table that met the same fate. */
export function familyOf(table: TableChange): string {
  const { schema, name } = table.parents.at(-1) ?? table;
  return JSON.stringify([table.kind, schema, name ?? table.file]);
}

function sumOfKnown(values: (number | null)[]): number | null {
  return values.reduce((sum, value) => (value === null ? sum : (sum ?? 0) + value), null);
}

function largeTables({ tables }: RawChange, minRows: number | undefined): TableChange[] {
  const totals = new Map<string, number>();
  for (const table of tables) {
    // A partitioned table has no file, and no rows of its own.
    const rows = table.rows ?? (table.file === 0 ? 0 : Infinity);
    totals.set(familyOf(table), (totals.get(familyOf(table)) ?? 0) + rows);
  }
  const least = (kind: ChangeKind): number => minRows ?? (isCounted(kind) ? DEFAULT_MIN_ROWS : 0);
  return tables.filter((table) => totals.get(familyOf(table))! >= least(table.kind));
}

/** Null if the filter rules the change out. One that passes shows all the harm it did, not only what was asked for. */
export function select(raw: RawChange, { table, database, minRows }: ChangeFilter): Change | null {
  const { dropsDatabase, ...change } = raw;
  const names = change.database === null ? null : spellingsOf({ schema: null, name: change.database });
  if (database !== undefined && names && !names.includes(database)) return null;
  const large = new Set(largeTables(raw, minRows));
  const { tables, objects, largeObjects } = change;
  const kinds = new Set(
    [...tables.filter((other) => large.has(other) || !isCounted(other.kind)), ...objects].map(({ kind }) => kind),
  );
  const hasManyLarge = largeObjects >= (minRows ?? DEFAULT_MIN_ROWS);
  if (hasManyLarge) kinds.add('large-objects-deleted');
  if (change.droppedSchemas.length > 0) kinds.add('schema-dropped');
  if (dropsDatabase) kinds.add('database-dropped');
  const kind = CHANGE_KINDS.find((other) => kinds.has(other));
  if (!kind) return null;

  const isUnexplored = change.caveats.includes(CAVEATS.unexplored);
  const named = [...tables, ...objects.map((object) => ({ ...object, parents: [] }))];
  const isLarge = large.size + objects.length > 0 || hasManyLarge;
  const isWanted = isLarge && (table === undefined || named.some((other) => isNamed(other, table)));
  if ((table !== undefined || minRows !== undefined) && !isWanted && !isUnexplored) return null;
  return summed({ ...change, kind });
}

/** One transaction that only a lower `minRows` shows. */
export function isSmall(change: Change): boolean {
  return (
    change.transactions === 1 && select({ ...change, dropsDatabase: change.kind === 'database-dropped' }, {}) === null
  );
}

/** Puts the tables in order, and adds up what is known of them. */
export function summed<Found extends Omit<Change, 'rows' | 'bytes'>>(change: Found): Found & Change {
  const tables = change.tables.toSorted(
    (a, b) =>
      CHANGE_KINDS.indexOf(a.kind) - CHANGE_KINDS.indexOf(b.kind) || (b.rows ?? 0) - (a.rows ?? 0) || a.file - b.file,
  );
  const bytes = sumOfKnown(tables.map((other) => (isCounted(other.kind) || other.columns ? null : other.tableBytes)));
  return { ...change, tables, rows: sumOfKnown(tables.map(({ rows }) => rows)), bytes };
}
