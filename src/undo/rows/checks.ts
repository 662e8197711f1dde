// Holds the planned rows against the constraints. A row that would break one becomes a conflict, and is not written.
import { allOf, anyOf, block, identifier, literal, qualified } from '../sql';
import type { Check, ForeignKey, Unique } from './constraints';
import type { Layout } from './layout';
import type { Merge, MergedColumn } from './merge';

/** The tables that the checks may read. */
export interface Scene {
  merges: Merge[];
  /** Today's, by OID. */
  layouts: Map<number, Layout>;
  /** Whether today's server can read a column's old values: the undo does not make, retype or remove it or its type. */
  isStable: (table: number, column: MergedColumn['column']) => boolean;
}

/** Some columns of a table, or of all its partitions. Each method gives a query for them, with `pgtide_id` for planned rows. */
class Side {
  private constructor(
    private readonly layout: Layout | undefined,
    private readonly names: string[],
    readonly leaves: { merge: Merge; columns: MergedColumn[] }[],
  ) {}

  /** Null where the DDL changes these columns. The constraint is then made anew, and PostgreSQL checks it. */
  static of({ merges, layouts, isStable }: Scene, oid: number, names: string[]): Side | null {
    const layout = layouts.get(oid);
    const leaves = merges
      .filter((merge) => (merge.now?.oid ?? merge.oid) === oid || merge.ancestors.includes(oid))
      .map((merge) => ({
        merge,
        columns: names.flatMap((name) => merge.columns.filter(({ column }) => column.name === name)),
      }));
    const isSound = ({ merge, columns }: (typeof leaves)[number]): boolean =>
      columns.length === names.length &&
      columns.every(({ role, column }) => ['kept', 'later'].includes(role) && isStable(merge.oid, column));
    const isThere = (name: string): boolean =>
      layout?.columns.some((column) => column.name === name && isStable(oid, column)) ?? true;
    return leaves.every(isSound) && names.every(isThere) ? new Side(layout, names, leaves) : null;
  }

  /** The rows that keep these columns as they are today. */
  staying(): string[] {
    if (!this.layout) return [];
    return [
      `SELECT ${['NULL::int8 AS pgtide_id', ...this.names.map((name) => `t.${identifier(name)}`)].join(', ')} FROM ${this.layout.kind === 'p' ? '' : 'ONLY '}${qualified(this.layout)} t
       WHERE NOT EXISTS (SELECT FROM pgtide_plan p WHERE p.at = t.ctid AND p.rel = t.tableoid AND p.active AND (p.final IS NULL OR ${this.touches()}))`,
    ];
  }

  /** The values that the undo brings back. With `NOT p.active`, those that it would have. */
  arriving(state = 'p.active'): string[] {
    return this.planned('final', `${state} AND p.final IS NOT NULL AND (p.at IS NULL OR ${this.touches()})`);
  }

  /** The values that it takes away. */
  leaving(): string[] {
    return this.planned('cur', `p.active AND p.at IS NOT NULL AND (p.final IS NULL OR ${this.touches()})`);
  }

  private touches(): string {
    return `p.changed && ARRAY[${this.names.map(literal).join(', ')}]::text[]`;
  }

  private planned(image: string, condition: string): string[] {
    const queries = this.leaves.map(({ merge, columns }) => {
      const values = columns.map(
        ({ slot, column }) => `p.${image}[${slot}]::${column.cast}${column.collation} AS ${identifier(column.name)}`,
      );
      return `(SELECT ${['p.id AS pgtide_id', ...values].join(', ')} FROM pgtide_plan p WHERE p.tab = ${merge.oid} AND ${condition} OFFSET 0)`;
    });
    return queries.length === 0 ? [] : [queries.join(' UNION ALL ')];
  }
}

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

function ofCheck(scene: Scene, { table, name, columns, expression }: Check): string[] {
  const side = scene.layouts.get(table)?.kind === 'p' ? null : Side.of(scene, table, columns);
  // A new column's default is not known here.
  const isKnown = side?.leaves.every((leaf) => leaf.columns.every(({ role }) => role !== 'later'));
  return (isKnown ? side!.arriving() : []).map((rows) =>
    flag(`Its old values break the constraint ${name}`, rows, `NOT ${expression}`),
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

/** A row that is skipped may put others in conflict, so the checks are repeated until they find nothing more. */
export function checkConstraints(
  scene: Scene,
  { uniques, checks, foreignKeys }: { uniques: Unique[]; checks: Check[]; foreignKeys: ForeignKey[] },
): string[] {
  const ofUniques = uniques.map((unique) => ofUnique(scene, unique));
  const repeated = [
    ...ofUniques.flatMap((found) => found.checks),
    ...foreignKeys.flatMap((key) => ofForeignKey(scene, key).checks),
  ];
  const round = repeated.map((sql) => `${sql};\npgtide_again := pgtide_again OR FOUND;`).join('\n');
  return [
    'SET LOCAL enable_nestloop = on',
    ...checks.flatMap((check) => ofCheck(scene, check)),
    block(
      `#variable_conflict use_column\nDECLARE pgtide_again bool := true; BEGIN WHILE pgtide_again LOOP pgtide_again := false;\n${round}\nEND LOOP; END`,
    ),
    ...ofUniques.flatMap(({ swaps }) => swaps),
  ];
}
