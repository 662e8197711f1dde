import { escapeIdentifier, escapeLiteral } from 'pg';

export { escapeIdentifier as identifier, escapeLiteral as literal };

/** Both servers must print and read each value alike, and no user's object may stand in for a built-in one. */
const SETTINGS = {
  search_path: 'pg_catalog, pg_temp',
  DateStyle: 'ISO, YMD',
  IntervalStyle: 'postgres',
  TimeZone: 'UTC',
  extra_float_digits: '3',
  bytea_output: 'hex',
  lc_monetary: 'C',
  xmloption: 'content',
  array_nulls: 'on',
  transform_null_equals: 'off',
  standard_conforming_strings: 'on',
  quote_all_identifiers: 'off',
  row_security: 'off',
  jit: 'off',
};

/** Sets those that this version has, for the session. */
export function setSql(settings: Record<string, string>): string {
  const values = Object.entries(settings).map(([name, value]) => `(${escapeLiteral(name)}, ${escapeLiteral(value)})`);
  return `SELECT pg_catalog.count(pg_catalog.set_config(name, value, false)) FROM (VALUES ${values.join(', ')}) wanted (name, value) WHERE pg_catalog.current_setting(name, true) IS NOT NULL`;
}

export const SAME_TEXT = setSql(SETTINGS);

export function qualified({ schema, name }: { schema: string; name: string }): string {
  return `${escapeIdentifier(schema)}.${escapeIdentifier(name)}`;
}

/** A column as its type prints it. A cast to text would trim blanks, and could be a user's own. */
export function textOf(column: string): string {
  return `CASE WHEN num_nulls(${column}) = 0 THEN concat(${column}) COLLATE "C" END`;
}

export function textArray(items: string[]): string {
  return `(ARRAY[${items.join(', ')}]::text[] COLLATE "C")`;
}

export function anyOf(conditions: string[]): string {
  return `(${conditions.join(' OR ') || 'false'})`;
}

export function allOf(conditions: string[]): string {
  return `(${conditions.join(' AND ') || 'true'})`;
}

export function block(body: string): string {
  return `DO ${escapeLiteral(body)}`;
}

/** For FROM: a table with its partitions, but without children that only inherit from it. */
export function ownRowsOf(table: { schema: string; name: string; kind: string }): string {
  return `${table.kind === 'p' ? '' : 'ONLY '}${qualified(table)}`;
}
