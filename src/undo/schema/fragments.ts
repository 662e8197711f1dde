// Pieces of SQL that the queries of the catalogs share. `c` is a row of `pg_class`, `n` its schema and `a` a column.

export const USERS = `n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'`;

export const RELATIONS = `pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace AND ${USERS} AND ${isOwn('c')}`;

export const COLUMNS = `${RELATIONS} JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped`;

export const C = 'c.oid::regclass';

/** It is no part of an extension, nor of another object. */
export function isOwn(row: string, ways = `'e'`): string {
  return `NOT EXISTS (SELECT FROM pg_depend WHERE classid = ${row}.tableoid AND objid = ${row}.oid AND deptype IN (${ways}))`;
}

export function addressOf(row: string, part = '0'): string {
  return `concat_ws('/', ${row}.tableoid, ${row}.oid, ${part}) AS address`;
}

export function named(name: string, owner: string): string {
  return `${name} AS name, n.nspname AS schema, n.oid AS "schemaOid", ${owner}::regrole::text AS owner`;
}

export function grantsOf(list: string, type: string, owner: string): string {
  return `(SELECT json_agg(json_build_array(privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, is_grantable))
           FROM aclexplode(NULLIF(coalesce(${list}, acldefault('${type}', ${owner})), '{}')) WHERE grantee <> ${owner}) AS grants`;
}

/** Something on a table that is known by its name there, since `ALTER TABLE` makes such things anew. */
export function onTable(word: string, name: string): string {
  return `concat('${word}/', c.oid, '/', ${name}) AS key, format('${word} %I ON %s', ${name}, ${C}) AS label, 'relation/' || c.oid AS parent, c.oid AS relation`;
}

export function optionsOf(options: string, prefix = ''): string {
  return `(SELECT string_agg(format('${prefix}%I = %L', option_name, option_value), ', ') FROM pg_options_to_table(${options}))`;
}

export function collationOf(collation: string, type: string): string {
  return `(SELECT format(' COLLATE %s.%I', l.collnamespace::regnamespace, l.collname) FROM pg_collation l
           WHERE l.oid = ${collation} AND l.oid <> (SELECT typcollation FROM pg_type WHERE oid = ${type}))`;
}

export function tablespaceOf(row: string): string {
  return `(SELECT format(' TABLESPACE %I', spcname) FROM pg_tablespace WHERE oid = ${row}.reltablespace)`;
}

export function enabling(word: string, name: string, state: string): string {
  return `CASE WHEN ${state} <> 'O' THEN format('; ALTER TABLE ONLY %s %s ${word} %I', ${C},
            CASE ${state} WHEN 'D' THEN 'DISABLE' WHEN 'A' THEN 'ENABLE ALWAYS' ELSE 'ENABLE REPLICA' END, ${name}) END`;
}

/** Gives the first text from a version on, and the second before it. */
export type Since = (major: number, text: string, otherwise?: string) => string;
