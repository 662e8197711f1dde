import type { DatabaseCatalog } from '../postgres/catalog/catalog';
import type { ClassRow } from '../postgres/catalog/rows';
import { printable } from '../text/format';
import type { TableName } from './types';

export type KnownName = TableName & { name: string };

export type NamedTable = TableName & { parents: TableName[] };

export function quoted(name: string): string {
  return /^[a-z_][a-z0-9_$]*$/.test(name) ? name : `"${name.replaceAll('"', '""')}"`;
}

/** With quotes around any part that is not plain lower case. An unknown schema is left out. */
export function qualifiedName({ schema, name }: KnownName): string {
  return schema === null ? quoted(name) : `${quoted(schema)}.${quoted(name)}`;
}

/** How a user may write a name, the least ambiguous first: with or without quotes and schema, and as it is printed. */
export function spellingsOf({ schema, name }: KnownName): string[] {
  const qualified = schema === null ? [] : [qualifiedName({ schema, name }), `${schema}.${name}`];
  const forms = [...qualified, quoted(name), name];
  return [...forms, ...forms.map(printable)];
}

/** As SQL would read it: in lower case, unless it has quotes. */
export function folded(text: string): string {
  return text.includes('"') ? text : text.toLowerCase();
}

/** The tables that one is a partition or child of, nearest first. */
export function ancestorsOf(oid: number, { inherits }: DatabaseCatalog): number[] {
  const family = new Set([oid]);
  for (const child of family) for (const { parent } of inherits.find(child)) family.add(parent);
  return [...family].slice(1);
}

/** A table's name, and those of the tables that it is a partition or child of, nearest first. */
export function namesOf(table: ClassRow | null, database: DatabaseCatalog): NamedTable {
  const nameOf = (row?: ClassRow | null): TableName => ({
    schema: (row && database.schemas.find(row.schema)[0]?.name) ?? null,
    name: row?.name ?? null,
  });
  const ancestors = table ? ancestorsOf(table.oid, database) : [];
  return { ...nameOf(table), parents: ancestors.map((oid) => nameOf(database.classes.find(oid)[0])) };
}

/** Whether a user's text means this table or one of its parents. An unknown name is never ruled out. */
export function isNamed(table: NamedTable, wanted: string): boolean {
  return [table, ...table.parents].some(({ schema, name }) => {
    if (name === null) return true;
    const forms = spellingsOf({ schema, name });
    const fits = (text: string): boolean =>
      forms.some((form) => text === form || (schema === null && text.endsWith(`.${form}`)));
    return fits(wanted) || fits(folded(wanted));
  });
}

/** The database or schema that a user means. */
export function findName(names: string[], wanted: string): string | undefined {
  return (
    names.find((name) => name === wanted) ?? names.find((name) => spellingsOf({ schema: null, name }).includes(wanted))
  );
}

/** A value in a libpq connection string. */
export function connectionValue(text: string): string {
  return `'${text.replace(/['\\]/g, '\\$&')}'`;
}
