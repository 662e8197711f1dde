import { printable } from '../text/format';
import type { TableName } from './types';

export type KnownName = TableName & { name: string };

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
