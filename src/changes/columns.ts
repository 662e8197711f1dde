import type { DatabaseCatalog } from '../postgres/catalog/catalog';

export interface ColumnChange {
  kind: 'dropped' | 'retyped' | 'added';
  table: number;
  name: string;
}

/** The columns that a transaction changed in relations that were there before it, and are there after it. */
export function findColumnChanges(xids: ReadonlySet<number>, { columns, classes }: DatabaseCatalog): ColumnChange[] {
  const { before, after } = columns.changesOf(xids);
  const old = new Map(before.map((row) => [`${row.table}/${row.number}`, row]));
  return after.flatMap((row): ColumnChange[] => {
    const { table, number, type, modifier } = row;
    const was = old.get(`${table}/${number}`);
    if (number < 1 || classes.find(table).length === 0) return [];
    if (!was) return type === 0 ? [] : [{ kind: 'added', table, name: row.name }];
    if (was.type === type && (type === 0 || was.modifier === modifier)) return [];
    return [{ kind: type === 0 ? 'dropped' : 'retyped', table, name: was.name }];
  });
}
