// Holds the planned rows against the constraints. A row that would break one becomes a conflict, and is not written.
import { allOf, anyOf, block, identifier, literal } from '../sql';
import type { Check, Constraints, ForeignKey, Unique } from './constraints';
import { type Scene, Side } from './side';
import { hasMoves } from './staging';

function flag(reason: string, rows: string, condition: string): string {
  return `UPDATE pgtide_plan SET active = false, conflict = ${literal(reason)} WHERE id IN (SELECT k.pgtide_id FROM (${rows}) k WHERE ${condition})`;
}

function exists(rows: string[], condition: string): string[] {
  return rows.map((query) => `EXISTS (SELECT FROM (${query}) o WHERE ${condition})`);
}

function lacks(rows: string[], condition: string): string {
  return allOf(exists(rows, condition).map((test) => `NOT ${test}`));
}

function ofUnique(
  scene: Scene,
  { table, name, columns, parts, predicate, isExclusion }: Unique,
): { checks: string[]; swaps: string[] } {
  const side = Side.of(scene, table, columns);
  if (!side || scene.layouts.get(table)?.kind === 'p') return { checks: [], swaps: [] };
  const keyed = (rows: string[]): string[] =>
    rows.map(
      (query) =>
        `SELECT pgtide_id, ${parts.map(({ expression }, at) => `${expression} AS k${at}`).join(', ')} FROM (${query}) r WHERE ${predicate ?? 'true'}`,
    );
  const collides = allOf(parts.map(({ operator }, at) => `o.k${at} ${operator} k.k${at}`));
  const arriving = keyed(side.arriving());
  const reason = `Another row has taken its place in ${name}`;
  // Old rows that an exclusion constraint let stand together cannot be joined quickly, and need not be.
  const rivals = [
    ...exists(keyed(side.staying()), collides),
    ...exists(isExclusion ? [] : arriving, `${collides} AND o.pgtide_id > k.pgtide_id`),
  ];
  const waits = exists(keyed(side.leaving()), `${collides} AND o.pgtide_id <> k.pgtide_id`);
  return {
    checks: arriving.flatMap((rows) => rivals.map((rival) => flag(reason, rows, rival))),
    swaps: arriving.map(
      (rows) =>
        `UPDATE pgtide_plan SET reinsert = true WHERE at IS NOT NULL AND id IN (SELECT k.pgtide_id FROM (${rows}) k WHERE ${isExclusion ? 'true' : anyOf(waits)})`,
    ),
  };
}

function ofCheck(scene: Scene, { table, columns, expression }: Check, what: string): string[] {
  const side = scene.layouts.get(table)?.kind === 'p' ? null : Side.of(scene, table, columns);
  // A new column's default is not known here.
  const isKnown = side?.leaves.every((leaf) => leaf.columns.every(({ role }) => role !== 'later'));
  return (isKnown ? side!.arriving() : []).map((rows) =>
    flag(`Its old values break ${what}`, rows, `NOT ${expression}`),
  );
}

interface ForeignKeyChecks {
  checks: string[];
  /** A query for the rows that stay, and would have no parent. */
  orphans: string | null;
}

export function ofForeignKey(scene: Scene, key: ForeignKey): ForeignKeyChecks {
  const { name, childColumns, parentColumns, operators, parentOperators } = key;
  const [child, parent] = [Side.of(scene, key.child, childColumns), Side.of(scene, key.parent, parentColumns)];
  if (!child || !parent) return { checks: [], orphans: null };
  const joined = (left: string, right: string, columns: string[], by: string[]): string =>
    allOf(
      parentColumns.map((column, at) => `${left}.${identifier(column)} ${by[at]} ${right}.${identifier(columns[at]!)}`),
    );
  const isParent = joined('o', 'k', childColumns, operators);
  const parents = [...parent.staying(), ...parent.arriving()];
  const isOrphan = `num_nulls(${childColumns.map((column) => `k.${identifier(column)}`).join(', ')}) = 0 AND ${lacks(parents, isParent)}`;
  // Whatever has that key today is another row.
  const skipped = exists(parent.arriving('NOT p.active AND p.conflict IS NOT NULL'), isParent);
  const children = exists(child.staying(), joined('k', 'o', childColumns, operators));
  const isLastOfItsKey = lacks(parents, joined('o', 'k', parentColumns, parentOperators));
  return {
    checks: [
      ...child
        .arriving()
        .flatMap((rows) => [
          ...skipped.map((test) => flag(`The row that it refers to by ${name} is in conflict`, rows, test)),
          flag(`The row that it refers to by ${name} is gone`, rows, isOrphan),
        ]),
      ...parent
        .leaving()
        .flatMap((rows) =>
          children.map((test) => flag(`Another row refers to it by ${name}`, rows, `${test} AND ${isLastOfItsKey}`)),
        ),
    ],
    orphans: child.staying().map((rows) => `SELECT FROM (${rows}) k WHERE ${isOrphan}`)[0] ?? null,
  };
}

/** Half a move taken back would leave the row in two partitions, or in none. */
const HALF_MOVES = `WITH half AS (SELECT id, unnest(moves) AS move FROM pgtide_change WHERE moves IS NOT NULL)
  UPDATE pgtide_plan SET active = false, conflict = coalesce(conflict, 'The accident moved it to another partition, and one side of that is in conflict')
  WHERE (active OR conflict IS NULL) AND id IN (SELECT b.id FROM half a JOIN half b USING (move) JOIN pgtide_plan p ON p.id = a.id WHERE p.conflict IS NOT NULL)`;

/** A row that is skipped may put others in conflict, so the checks are repeated until they find nothing more. */
export function checkConstraints(
  scene: Scene,
  { uniques, checks, bounds, foreignKeys }: Omit<Constraints, 'insistent'>,
): string[] {
  const ofUniques = uniques.map((unique) => ofUnique(scene, unique));
  const repeated = [
    ...(hasMoves(scene.merges) ? [HALF_MOVES] : []),
    ...ofUniques.flatMap((found) => found.checks),
    ...foreignKeys.flatMap((key) => ofForeignKey(scene, key).checks),
  ];
  const round = repeated.map((sql) => `${sql};\npgtide_again := pgtide_again OR FOUND;`).join('\n');
  return [
    'SET LOCAL enable_nestloop = on',
    ...checks.flatMap((check) => ofCheck(scene, check, `the constraint ${check.name}`)),
    ...bounds.flatMap((bound) => ofCheck(scene, bound, 'the bounds that its partition has by now')),
    block(
      `#variable_conflict use_column\nDECLARE pgtide_again bool := true; BEGIN WHILE pgtide_again LOOP pgtide_again := false;\n${round}\nEND LOOP; END`,
    ),
    ...ofUniques.flatMap(({ swaps }) => swaps),
  ];
}
