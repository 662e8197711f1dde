// Finds each changed row in today's table, and works out what it is to become. This only reads users' tables.
import { allOf, anyOf, identifier, literal, qualified, textOf } from '../sql';
import type { Unique } from './constraints';
import { type Merge, type MergedColumn, withRoles } from './merge';
import { differs, imageOf, valuesOf, WHOLE_SETS } from './staging';
import { staleWords, type TypesToday } from './type-parts';

/**
 * `at` and `cur` are null for a row that is to be inserted, and `final` for one that is to be deleted. `changed` names the
 * columns of an update. Only `active` rows are written. `reinsert` ones are deleted and inserted, where no update would do.
 */
export const CREATE_PLAN = `CREATE TEMP TABLE pgtide_plan (tab oid, id int8, rel oid, at tid, cur text[] COLLATE "C", final text[] COLLATE "C",
  changed text[], since bool, conflict text, active bool, reinsert bool) ON COMMIT DROP`;

/** The numbers of the guards that found rows. */
export const CREATE_UNMET = 'CREATE TEMP TABLE pgtide_unmet (guard int) ON COMMIT DROP';

export const INDEX_PLAN = [
  'CREATE INDEX ON pgtide_plan (at)',
  'CREATE INDEX ON pgtide_plan (tab)',
  'ANALYZE pgtide_plan (tab, id, rel, at, changed, active, reinsert)',
];

/** The changes with `at` and `cur` of the row that each has left. Equal rows of a table without a key are matched one to one. */
function matched(merge: Merge, uniques: Unique[]): string {
  const { oid, now, key } = merge;
  const isReshaped = merge.columns.some(({ role }) => role !== 'kept' && role !== 'later');
  const kept = withRoles(merge, 'kept');
  const didSomething = isReshaped
    ? 'true'
    : `old IS NULL OR new IS NULL OR clash OR ${anyOf(kept.map((column) => differs('old', 'new', column)))}`;
  const changes = `(SELECT * FROM pgtide_change WHERE tab = ${oid} AND (${didSomething}) OFFSET 0)`;
  if (!now) return `SELECT *, NULL::tid AS at, NULL::text[] AS cur FROM ${changes} c`;
  const image = imageOf(merge, ({ role, column }) =>
    role === 'restored' ? 'NULL' : textOf(`t.${identifier(column.name)}`),
  );
  if (key) {
    const { parts } = uniques.find(
      ({ table, numbers, predicate }) =>
        table === now.oid && !predicate && numbers.join() === key.map(({ column }) => column.number).join(),
    )!;
    const equal = key.map(
      ({ slot, column }, at) =>
        `t.${identifier(column.name)} ${parts[at]!.operator} CASE WHEN c.new IS NOT NULL THEN c.new[${slot}]::${column.cast} END`,
    );
    return `SELECT c.*, t.ctid AS at, CASE WHEN t.ctid IS NOT NULL THEN ${image} END AS cur FROM ${changes} c LEFT JOIN ONLY ${qualified(now)} t ON ${allOf(equal)}`;
  }
  const compared = withRoles(merge, 'kept', 'retyped', 'removed');
  const [ours, theirs] = [valuesOf('new', compared), valuesOf('cur', compared)];
  return `WITH c AS (SELECT *, ${ours} AS key, row_number() OVER (PARTITION BY new IS NULL, ${ours} ORDER BY id) AS rank FROM ${changes} c)
    SELECT c.*, t.at, t.cur FROM c LEFT JOIN (
      SELECT *, ${theirs} AS key, row_number() OVER (PARTITION BY ${theirs} ORDER BY at) AS rank
      FROM (SELECT t.ctid AS at, ${image} AS cur FROM ONLY ${qualified(now)} t OFFSET 0) t WHERE ${theirs} IN (SELECT key FROM c WHERE new IS NOT NULL)
    ) t ON c.new IS NOT NULL AND t.key = c.key AND t.rank = c.rank`;
}

function namesWhere(columns: MergedColumn[], condition: (column: MergedColumn) => string): string {
  const names = columns.map((column) => `CASE WHEN ${condition(column)} THEN ${literal(column.column.name)} END`);
  return `array_remove(ARRAY[${names.join(', ')}]::text[], NULL)`;
}

/** Names the columns for which a condition holds; null if there is none. */
function overwritten(merge: Merge, condition: (column: MergedColumn) => string): string {
  const compared = withRoles(merge, 'kept', 'retyped');
  return `CASE WHEN ${anyOf(compared.map(condition))} THEN 'Someone has since written to ' || array_to_string(${namesWhere(compared, condition)}, ', ') END`;
}

/** The first reason why no part of a change can be taken back; null if there is none. */
function conflictOf(merge: Merge, today: TypesToday): string {
  const kept = withRoles(merge, 'kept');
  // A row that has only lost a column, and has been deleted since, is as it should be.
  const matters = merge.key ? `old IS NULL OR ${anyOf(kept.map((column) => differs('old', 'new', column)))}` : 'true';
  const demanding = withRoles(merge, 'later').filter(({ column }) => column.needsValue);
  const cases = [
    `WHEN new IS NOT NULL AND at IS NULL THEN CASE WHEN ${matters} THEN ${literal(merge.key ? 'It has been deleted since, or has another key' : 'It has been changed or deleted since')} END`,
    `WHEN old IS NULL THEN ${overwritten(merge, (column) => differs('cur', 'new', column))}`,
    ...withRoles(merge, 'kept', 'retyped', 'restored').flatMap(({ slot, old }) => {
      const uses = (old ? staleWords(old, today) : []).map((word) => `strpos(old[${slot}], ${literal(word)}) > 0`);
      const reason = `The type of ${old?.name} has been altered since, and would not read its old value as it was. --into SCHEMA gives that as text`;
      return uses.length > 0
        ? [`WHEN old[${slot}] IS DISTINCT FROM new[${slot}] AND ${anyOf(uses)} THEN ${literal(reason)}`]
        : [];
    }),
    ...demanding.map(
      ({ column }) => `WHEN new IS NULL THEN ${literal(`It has no value for the new column ${column.name}`)}`,
    ),
    ...kept
      .filter(({ wasRetypedSince }) => wasRetypedSince)
      .map(
        ({ slot, column }) =>
          `WHEN old IS NOT NULL AND old[${slot}] IS DISTINCT FROM new[${slot}] AND old[${slot}] <> concat(old[${slot}]::${column.type}) COLLATE "C" THEN ${literal(`Its old value does not fit the type that ${column.name} has now`)}`,
      ),
  ];
  return `CASE ${cases.join(' ')} END`;
}

/** A column gets its old value only where the accident's is still there. */
function isReverted(column: MergedColumn): string {
  return `(${differs('old', 'new', column)} AND NOT ${differs('cur', 'new', column)})`;
}

export function match(merge: Merge, today: TypesToday & { uniques: Unique[] }): string[] {
  const { oid, now, isRewritten } = merge;
  const final = imageOf(merge, (column) =>
    column.role === 'later'
      ? `cur[${column.slot}]`
      : `CASE WHEN new IS NULL OR ${isReverted(column)} THEN old[${column.slot}] ELSE cur[${column.slot}] END`,
  );
  const reverted = merge.columns.filter(({ role }) => role !== 'later' && role !== 'removed');
  const changed = namesWhere(reverted, isReverted);
  const isFixed = withRoles(merge, 'kept')
    .filter(({ column }) => column.isFixed)
    .map(isReverted);
  const between = literal('It was also written by someone else, between the transactions that are undone');
  const inPart = overwritten(
    merge,
    (column) => `(${differs('old', 'new', column)} AND ${differs('cur', 'new', column)})`,
  );
  const insert = `INSERT INTO pgtide_plan SELECT tab, id, ${now?.oid ?? 0}, at, cur, CASE WHEN old IS NOT NULL THEN ${final} END, changed,
      at IS NOT NULL AND ${anyOf(withRoles(merge, 'kept', 'retyped').map((column) => differs('cur', 'new', column)))},
      coalesce(conflict, CASE WHEN at IS NOT NULL THEN ${inPart} END, CASE WHEN clash THEN ${between} END),
      conflict IS NULL AND (new IS NULL OR at IS NOT NULL) AND CASE WHEN old IS NULL THEN new IS NOT NULL AND NOT clash ELSE new IS NULL OR changed <> '{}' OR ${isRewritten} END,
      at IS NOT NULL AND (${isRewritten} OR ${anyOf(isFixed)})
    FROM (SELECT *, ${changed} AS changed, ${conflictOf(merge, today)} AS conflict FROM (${matched(merge, today.uniques)} OFFSET 0) m OFFSET 0) m`;
  const claimedTwice = `UPDATE pgtide_plan SET active = false, conflict = ${between}
    WHERE tab = ${oid} AND at IN (SELECT at FROM pgtide_plan WHERE tab = ${oid} GROUP BY at HAVING count(*) > 1)`;
  return [
    merge.key ? 'SET LOCAL enable_nestloop = on' : WHOLE_SETS,
    insert,
    ...(merge.hasSteps && merge.key && now ? [claimedTwice] : []),
  ];
}
