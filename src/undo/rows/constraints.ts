// The rules that rows must keep. With triggers off, PostgreSQL checks no foreign key and no deferrable constraint.
import type { Connection } from '../../postgres/connection';
import { KEY_COLUMNS } from './layout';

/** A unique index or an exclusion constraint. Expressions name the table's columns without a prefix. */
export interface Unique {
  oid: number;
  table: number;
  name: string;
  /** Its plain columns by number, with zero for an expression. */
  numbers: number[];
  /** Every column that it reads. */
  columns: string[];
  parts: { expression: string; operator: string }[];
  predicate: string | null;
  isExclusion: boolean;
  isDeferrable: boolean;
  nullsAreEqual: boolean;
}

export interface Check {
  table: number;
  name: string;
  columns: string[];
  expression: string;
}

export interface ForeignKey {
  oid: number;
  name: string;
  child: number;
  parent: number;
  childColumns: string[];
  parentColumns: string[];
  /** For a parent's value and a child's, and for two parents' values. */
  operators: string[];
  parentOperators: string[];
  /** With PERIOD or MATCH FULL, it asks for more than a parent that its operators find. */
  asksMore: boolean;
}

/** A trigger or a rule that fires even for a replica's session. */
export interface Insistent {
  table: number;
  word: 'TRIGGER' | 'RULE';
  name: string;
  mode: 'ALWAYS' | 'REPLICA';
}

export interface Constraints {
  uniques: Unique[];
  checks: Check[];
  /** What each partition's rows must be like. */
  bounds: Check[];
  foreignKeys: ForeignKey[];
  insistent: Insistent[];
}

function operatorOf(oid: string): string {
  return `(SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = ${oid})`;
}

function listOf(item: string, numbers: string): string {
  return `ARRAY(SELECT ${item} FROM unnest(${numbers}) WITH ORDINALITY list (item, place) ORDER BY place)`;
}

function namesOf(table: string, numbers: string): string {
  return listOf(`(SELECT attname::text FROM pg_attribute WHERE attrelid = ${table} AND attnum = item)`, numbers);
}

/** For a row `k` of `pg_constraint`. */
export const FOREIGN_KEY = `json_build_object('oid', k.oid::int8, 'name', k.conname,
  'asksMore', (to_jsonb(k) ->> 'conperiod')::bool IS TRUE OR (k.confmatchtype = 'f' AND cardinality(k.conkey) > 1), 'child', k.conrelid::int8, 'parent', k.confrelid::int8,
  'childColumns', ${namesOf('k.conrelid', 'k.conkey')}, 'parentColumns', ${namesOf('k.confrelid', 'k.confkey')},
  'operators', ${listOf(operatorOf('item'), 'k.conpfeqop')}, 'parentOperators', ${listOf(operatorOf('item'), 'k.conppeqop')})`;

const EQUALITY = `(SELECT amopopr FROM pg_amop JOIN pg_opclass o ON o.opcfamily = amopfamily AND amoplefttype = o.opcintype AND amoprighttype = o.opcintype
  WHERE o.oid = i.indclass[place::int - 1] AND amopstrategy = 3)`;

const UNIQUES = `SELECT x.oid, i.indrelid AS table, x.relname AS name, ${KEY_COLUMNS} AS numbers, pg_get_expr(i.indpred, i.indrelid) AS predicate, i.indisexclusion AS "isExclusion",
    NOT i.indimmediate AS "isDeferrable", (to_jsonb(i) ->> 'indnullsnotdistinct')::bool IS TRUE AS "nullsAreEqual",
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = i.indrelid AND attnum > 0 AND (attnum = ANY (${KEY_COLUMNS}) OR attnum IN (
      SELECT refobjsubid FROM pg_depend WHERE classid = x.tableoid AND objid = x.oid AND refclassid = x.tableoid AND refobjid = i.indrelid)) ORDER BY attnum) AS columns,
    (SELECT json_agg(json_build_object('operator', ${operatorOf(`coalesce(k.conexclop[place], ${EQUALITY})`)}, 'expression', concat('(', pg_get_indexdef(x.oid, place::int, false), ')',
        (SELECT format(' COLLATE %s.%I', collnamespace::regnamespace, collname) FROM pg_collation WHERE oid = i.indcollation[place::int - 1]))) ORDER BY place)
      FROM unnest(${KEY_COLUMNS}) WITH ORDINALITY list (item, place)) AS parts
  FROM pg_index i JOIN pg_class x ON x.oid = i.indexrelid LEFT JOIN pg_constraint k ON k.conindid = x.oid AND k.conrelid = i.indrelid AND k.conexclop IS NOT NULL
  WHERE i.indrelid = ANY ($1) AND (i.indisunique OR i.indisexclusion) AND i.indisready ORDER BY x.oid`;

const IS_ENFORCED = `(to_jsonb(k) ->> 'conenforced')::bool IS NOT FALSE`;

const CHECKS = `SELECT k.conrelid AS table, k.conname AS name, ${namesOf('k.conrelid', 'k.conkey')} AS columns, pg_get_expr(k.conbin, k.conrelid) AS expression
  FROM pg_constraint k WHERE k.conrelid = ANY ($1) AND k.contype = 'c' AND 0 < ALL (k.conkey) AND ${IS_ENFORCED} ORDER BY k.oid`;

const BOUNDS = `SELECT c.oid AS table, c.relname AS name, expression,
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND strpos(expression, quote_ident(attname)) > 0 ORDER BY attnum) AS columns
  FROM pg_class c, pg_get_partition_constraintdef(c.oid) expression WHERE c.oid = ANY ($1) AND c.relkind = 'r' AND expression IS NOT NULL ORDER BY c.oid`;

const FOREIGN_KEYS = `SELECT ${FOREIGN_KEY} AS key FROM pg_constraint k
  WHERE k.contype = 'f' AND (k.conrelid = ANY ($1) OR k.confrelid = ANY ($1)) AND coalesce(to_jsonb(k) ->> 'conparentid', '0') = '0' AND ${IS_ENFORCED} ORDER BY k.oid`;

const INSISTENT = `SELECT relation AS table, word, name, CASE state WHEN 'A' THEN 'ALWAYS' ELSE 'REPLICA' END AS mode
  FROM (SELECT tgrelid, 'TRIGGER'::text, tgname, tgenabled FROM pg_trigger UNION ALL SELECT ev_class, 'RULE', rulename, ev_enabled FROM pg_rewrite) s (relation, word, name, state)
  WHERE relation = ANY ($1) AND state IN ('A', 'R') ORDER BY 1, 2, 3`;

/** `tables` must include the partitioned tables above those that are written to. */
export async function readConstraints(connection: Connection, major: number, tables: number[]): Promise<Constraints> {
  return {
    uniques: await connection.rows(UNIQUES, [tables]),
    checks: await connection.rows(CHECKS, [tables]),
    bounds: major >= 10 ? await connection.rows(BOUNDS, [tables]) : [],
    foreignKeys: (await connection.rows<{ key: ForeignKey }>(FOREIGN_KEYS, [tables])).map(({ key }) => key),
    insistent: await connection.rows(INSISTENT, [tables]),
  };
}
