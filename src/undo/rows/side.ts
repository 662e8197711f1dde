// The values that some columns have today, and will have, as queries. Pure.
import { identifier, literal, ownRowsOf } from '../sql';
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
export class Side {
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

  /** Whether the plan has the very values that will be stored. PostgreSQL computes generated ones, and a new column's default. */
  get isExact(): boolean {
    return this.leaves.every(({ columns }) =>
      columns.every(({ role, column }) => role === 'kept' && !column.isGenerated),
    );
  }

  /** The rows that keep these columns as they are today. */
  staying(): string[] {
    if (!this.layout) return [];
    return [
      `SELECT ${['NULL::int8 AS pgtide_id', ...this.names.map((name) => `t.${identifier(name)}`)].join(', ')} FROM ${ownRowsOf(this.layout)} t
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
