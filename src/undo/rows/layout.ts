import type { Connection } from '../../postgres/connection';
import { partsOf, type TypePart } from './type-parts';

export interface Column {
  number: number;
  name: string;
  typeOid: number;
  /** With its modifier, such as a length. */
  type: string;
  /** Without, since a cast to a length would cut a value short where an assignment refuses it. */
  cast: string;
  modifier: number;
  /** Empty, or a COLLATE clause. */
  collation: string;
  parts: TypePart[];
  isGenerated: boolean;
  /** GENERATED ALWAYS AS IDENTITY, which no UPDATE may set. */
  isFixed: boolean;
  /** NOT NULL, with no default. */
  needsValue: boolean;
}

/** A table as its rows are laid out at one moment. */
export interface Layout {
  oid: number;
  schemaOid: number;
  schema: string;
  name: string;
  kind: string;
  isLogged: boolean;
  /** WITH OIDS, which there was until 11. */
  hasOids: boolean;
  file: number | null;
  /** The partitioned tables above it. */
  ancestors: number[];
  columns: Column[];
  /** The columns of each index that tells all rows apart, the primary key first. */
  keys: number[][];
}

/** Members that only later versions have are read through JSON, where a missing one is null. */
export const KEY_COLUMNS = `(i.indkey::int2[])[0:coalesce((to_jsonb(i) ->> 'indnkeyatts')::int, i.indnatts) - 1]`;

function layoutsSql(major: number): string {
  const [generated, identity] = [major >= 12 ? 'a.attgenerated' : `''`, major >= 10 ? 'a.attidentity' : `''`];
  return `SELECT c.oid, n.oid AS "schemaOid", n.nspname AS schema, c.relname AS name, c.relkind AS kind, c.relpersistence = 'p' AS "isLogged",
    ${major < 12 ? 'c.relhasoids' : 'false'} AS "hasOids", pg_relation_filenode(c.oid) AS file,
    ARRAY(WITH RECURSIVE up (oid) AS (SELECT c.oid UNION SELECT inhparent FROM pg_inherits JOIN up ON inhrelid = up.oid)
      SELECT p.oid FROM up JOIN pg_class p ON p.oid = up.oid WHERE p.relkind = 'p' AND p.oid <> c.oid) AS ancestors,
    coalesce((SELECT json_agg(json_build_object('number', a.attnum, 'name', a.attname, 'typeOid', a.atttypid::int8, 'modifier', a.atttypmod,
        'type', format_type(a.atttypid, a.atttypmod), 'cast', format_type(a.atttypid, -1),
        'collation', coalesce((SELECT format(' COLLATE %s.%I', collnamespace::regnamespace, collname) FROM pg_collation WHERE oid = a.attcollation), ''),
        'parts', CASE WHEN a.atttypid < 16384 THEN '[]' ELSE ${partsOf('SELECT a.atttypid')} END,
        'isGenerated', ${generated} <> '', 'isFixed', ${identity} = 'a', 'needsValue', a.attnotnull AND NOT a.atthasdef AND ${identity} = '') ORDER BY a.attnum)
      FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped), '[]') AS columns,
    coalesce((SELECT json_agg(${KEY_COLUMNS} ORDER BY NOT i.indisprimary, i.indexrelid) FROM pg_index i
      WHERE i.indrelid = c.oid AND i.indisunique AND NOT i.indisexclusion AND i.indisvalid AND i.indpred IS NULL AND NOT EXISTS (
        SELECT FROM unnest(${KEY_COLUMNS}) number WHERE NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attnum = number AND attnum > 0 AND attnotnull))), '[]') AS keys
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = ANY ($1) AND c.relkind IN ('r', 'p') ORDER BY c.oid`;
}

/** Those of the tables that exist. */
export function readLayouts(connection: Connection, major: number, oids: number[]): Promise<Layout[]> {
  return connection.rows<Layout>(layoutsSql(major), [oids]);
}

export function hasSameType(a: Column, b: Column): boolean {
  return a.typeOid === b.typeOid && a.modifier === b.modifier;
}

/** The same for as long as no column is added, dropped or retyped. */
export function columnsKey({ columns }: Layout): string {
  return columns.map(({ number, typeOid, modifier }) => `${number}:${typeOid}:${modifier}`).join();
}

/** A table's layout at the first and the last time that it was read. Null where it did not exist. */
export interface TableHistory {
  oid: number;
  before: Layout | null;
  after: Layout | null;
  /** The keys that it had every time. */
  keys: number[][];
  wasReadWhole: boolean;
}
