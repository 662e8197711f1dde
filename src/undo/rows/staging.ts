// From the images of rows to one change for each row, in temporary tables. None of this reads a user's table.
import { anyOf, literal, textArray } from '../sql';
import { type Merge, type MergedColumn, withRoles } from './merge';

/** Joins here are between whole sets, of which the planner knows nothing yet. */
export const WHOLE_SETS = 'SET LOCAL enable_nestloop = off';

export const CREATE_IMAGES = `CREATE TEMP TABLE pgtide_image (tab oid, change int8, txn int, is_new bool, image text[] COLLATE "C") ON COMMIT DROP`;

export function copyImages(encoding: string): string {
  return `COPY pgtide_image FROM STDIN (ENCODING ${literal(encoding)})`;
}

/**
 * `old` is null for an inserted row, and `new` for a deleted one. `clash`: someone wrote over it between two steps. A row
 * that moved to another partition makes a change in each, and the two have a number in `moves` in common.
 */
const CREATE_CHANGES = `CREATE TEMP TABLE pgtide_change ON COMMIT DROP AS
  SELECT coalesce(o.tab, n.tab) AS tab, change AS id, o.txn AS began, n.txn AS ended, o.image AS old, n.image AS new, false AS clash,
    NULL::int8[] AS moves, CASE WHEN o.tab <> n.tab THEN n.tab END AS target
  FROM (SELECT * FROM pgtide_image WHERE NOT is_new) o FULL JOIN (SELECT * FROM pgtide_image WHERE is_new) n USING (change)`;

const SPLIT_MOVES = [
  'INSERT INTO pgtide_change SELECT target, -1 - id, NULL, ended, NULL, new, false, ARRAY[id] FROM pgtide_change WHERE target IS NOT NULL',
  'UPDATE pgtide_change SET ended = NULL, new = NULL, moves = ARRAY[id] WHERE target IS NOT NULL',
];

export function valuesOf(image: string, columns: MergedColumn[]): string {
  return textArray(columns.map(({ slot }) => `${image}[${slot}]`));
}

export function differs(a: string, b: string, { slot }: MergedColumn): string {
  return `${a}[${slot}] IS DISTINCT FROM ${b}[${slot}]`;
}

/** An image with each column's value at its slot. */
export function imageOf({ columns }: Merge, value: (column: MergedColumn) => string): string {
  const bySlot = new Map(columns.map((column) => [column.slot, value(column)]));
  return textArray(Array.from({ length: Math.max(0, ...bySlot.keys()) }, (_, at) => bySlot.get(at + 1) ?? 'NULL'));
}

/** A row that was deleted and one that was inserted in its place make one change, as do the two sides of a rewrite. */
function pair(merge: Merge, withinOneStep: boolean): string {
  const key = merge.key ?? withRoles(merge, 'kept');
  const side = (image: string, other: string, step: string): string =>
    `(SELECT *, row_number() OVER (PARTITION BY key, step ORDER BY id) AS rank
      FROM (SELECT id, ended, new, clash, moves, ${valuesOf(image, key)} AS key, ${withinOneStep ? step : 0} AS step
            FROM pgtide_change WHERE tab = ${merge.oid} AND ${image} IS NOT NULL AND ${other} IS NULL) keyed)`;
  return `WITH pair AS (SELECT o.id AS kept, n.id, n.ended, n.new, n.clash, n.moves FROM ${side('old', 'new', 'began')} o JOIN ${side('new', 'old', 'ended')} n USING (key, step, rank)),
      spent AS (DELETE FROM pgtide_change c USING pair WHERE c.id = pair.id)
    UPDATE pgtide_change c SET new = pair.new, ended = pair.ended, clash = c.clash OR pair.clash, moves = c.moves || pair.moves FROM pair WHERE c.id = pair.kept`;
}

/** Joins the changes that several transactions made to one row. What others wrote between them counts as old. */
function fold(merge: Merge): string[] {
  const written = merge.columns.filter(({ role }) => role !== 'later');
  const compared = written.filter(({ column }) => !column.isGenerated);
  const key = merge.key ?? compared;
  // Equal rows are stacked: each that goes is the last one that came.
  const depth = merge.key
    ? '0'
    : 'sum(CASE WHEN is_new THEN 1 ELSE -1 END) OVER (PARTITION BY key ORDER BY step, is_new, id) - is_new::int';
  const old = imageOf(
    { ...merge, columns: written },
    (column) =>
      `CASE WHEN ${differs('f.new', 'c.old', column)} THEN c.old[${column.slot}] ELSE f.old[${column.slot}] END`,
  );
  const clashes = compared.map(
    (column) => `(${differs('f.new', 'c.old', column)} AND (f.old IS NULL OR ${differs('f.old', 'f.new', column)}))`,
  );
  const events = (image: string, step: string, isNew: boolean): string =>
    `SELECT id, ${isNew} AS is_new, ${step} AS step, ${valuesOf(image, key)} AS key FROM pgtide_change WHERE tab = ${merge.oid} AND ${image} IS NOT NULL`;
  return [
    `CREATE TEMP TABLE pgtide_link AS SELECT id, next FROM (
       SELECT id, is_new, lead(id) OVER turns AS next, lead(is_new) OVER turns AS next_is_new
       FROM (SELECT *, ${depth} AS depth FROM (${events('new', 'ended', true)} UNION ALL ${events('old', 'began', false)}) events) events
       WINDOW turns AS (PARTITION BY key, depth ORDER BY step, is_new, id)) ordered WHERE is_new AND NOT next_is_new`,
    'ANALYZE pgtide_link',
    `WITH RECURSIVE linked AS (SELECT l.id AS follows, c.* FROM pgtide_link l JOIN pgtide_change c ON c.id = l.next),
       f AS (SELECT id, began, ended, old, new, clash, moves FROM pgtide_change WHERE id IN (SELECT id FROM pgtide_link EXCEPT SELECT next FROM pgtide_link)
         UNION ALL SELECT c.id, f.began, c.ended, CASE WHEN f.old IS NOT NULL THEN ${old} END, c.new, f.clash OR ${anyOf(clashes)}, f.moves || c.moves FROM f JOIN linked c ON c.follows = f.id),
       spent AS (DELETE FROM pgtide_change WHERE id IN (SELECT id FROM f))
     INSERT INTO pgtide_change SELECT ${merge.oid}, f.* FROM f
     WHERE NOT EXISTS (SELECT FROM pgtide_link l WHERE l.id = f.id) AND (f.old IS NOT NULL OR f.new IS NOT NULL OR f.moves IS NOT NULL)`,
    'DROP TABLE pgtide_link',
  ];
}

/** Whether a row may have gone from one partition to another. */
export function hasMoves(merges: Merge[]): boolean {
  return merges.filter(({ ancestors }) => ancestors.length > 0).length > 1;
}

export function stage(merges: Merge[]): string[] {
  return [
    WHOLE_SETS,
    'ANALYZE pgtide_image (tab, change, is_new)',
    CREATE_CHANGES,
    'TRUNCATE pgtide_image',
    ...(hasMoves(merges) ? SPLIT_MOVES : []),
    ...(merges.length > 1 ? ['CREATE INDEX ON pgtide_change (tab)'] : []),
    'ANALYZE pgtide_change (tab, id)',
    ...merges.flatMap((merge) => [...(merge.hasSteps ? [pair(merge, true), ...fold(merge)] : []), pair(merge, false)]),
    'ANALYZE pgtide_change (tab, id)',
  ];
}
