// One query for each kind of object. Each gives some of the columns of `ObjectRow`.
import { type ForeignKey, FOREIGN_KEY } from '../rows/constraints';

/** In the order in which they are made, where no dependency says otherwise. Rows are put back after `column`. */
export const KINDS = [
  'schema',
  'extension',
  'type',
  'function',
  'sequence',
  'table',
  'column',
  'owner',
  'grant',
  'default',
  'not-null',
  'identity',
  'owned-by',
  'setting',
  'inherited',
  'attachment',
  'constraint',
  'index',
  'foreign-key',
  'view',
  'trigger',
  'rule',
  'policy',
  'statistics',
  'publication',
  'large-object',
  'comment',
  'name',
  'other',
] as const;
export type Kind = (typeof KINDS)[number];

export interface ObjectRow {
  kind: Kind;
  /** Stays the same for as long as the object lives. */
  key: string;
  /** As `COMMENT ON` names it. */
  label: string;
  /** As `pg_depend` names it. */
  address?: string;
  /** The object that it goes with, and the table or view that it belongs to. */
  parent?: string | null;
  relation?: number | null;
  needs?: string[];
  /** Statements. Null where pgtide cannot write one; an empty one where none is needed. */
  make: string | null;
  remove?: string | null;
  /** Turns another version of the object into this one, if their `shape` is the same. */
  change?: string | null;
  shape?: string | null;
  /** What is compared, if not `make`. Texts that differ only since something else was renamed have the same `stamp`. */
  definition?: string | null;
  stamp?: string | null;
  /** For one that can be renamed. */
  name?: string;
  schema?: string;
  schemaOid?: number;
  owner?: string | null;
  /** As `GRANT` names it, and what others than its owner may do: privilege, role, and whether they may pass it on. */
  grantedOn?: string;
  grants?: [string, string, boolean][] | null;
  detail?: Detail;
}

export interface Detail {
  /** For a table, the text around its columns. For a column, its own text and its number. */
  head?: string;
  tail?: string;
  number?: number;
  isLocal?: boolean;
  /** For a materialized view. */
  refresh?: string | null;
  /** For a partition, or a child without a bound. */
  parent?: number;
  parentName?: string;
  child?: string;
  bound?: string | null;
  condition?: string | null;
  columns?: string | null;
  sequence?: string;
  foreignKey?: ForeignKey;
}

const USERS = `n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'`;
const RELATIONS = `pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace AND ${USERS} AND ${isOwn('c')}`;
const COLUMNS = `${RELATIONS} JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped`;
const C = 'c.oid::regclass';

/** It is no part of an extension, nor of another object. */
function isOwn(row: string, ways = `'e'`): string {
  return `NOT EXISTS (SELECT FROM pg_depend WHERE classid = ${row}.tableoid AND objid = ${row}.oid AND deptype IN (${ways}))`;
}

function addressOf(row: string, part = '0'): string {
  return `concat_ws('/', ${row}.tableoid, ${row}.oid, ${part}) AS address`;
}

function named(name: string, owner: string): string {
  return `${name} AS name, n.nspname AS schema, n.oid AS "schemaOid", ${owner}::regrole::text AS owner`;
}

export function grantsOf(list: string, type: string, owner: string): string {
  return `(SELECT json_agg(json_build_array(privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, is_grantable))
           FROM aclexplode(NULLIF(coalesce(${list}, acldefault('${type}', ${owner})), '{}')) WHERE grantee <> ${owner}) AS grants`;
}

/** Something on a table that is known by its name there, since `ALTER TABLE` makes such things anew. */
function onTable(word: string, name: string): string {
  return `concat('${word}/', c.oid, '/', ${name}) AS key, format('${word} %I ON %s', ${name}, ${C}) AS label, 'relation/' || c.oid AS parent, c.oid AS relation`;
}

function optionsOf(options: string, prefix = ''): string {
  return `(SELECT string_agg(format('${prefix}%I = %L', option_name, option_value), ', ') FROM pg_options_to_table(${options}))`;
}

function collationOf(collation: string, type: string): string {
  return `(SELECT format(' COLLATE %s.%I', l.collnamespace::regnamespace, l.collname) FROM pg_collation l
           WHERE l.oid = ${collation} AND l.oid <> (SELECT typcollation FROM pg_type WHERE oid = ${type}))`;
}

function tablespaceOf(row: string): string {
  return `(SELECT format(' TABLESPACE %I', spcname) FROM pg_tablespace WHERE oid = ${row}.reltablespace)`;
}

function enabling(word: string, name: string, state: string): string {
  return `CASE WHEN ${state} <> 'O' THEN format('; ALTER TABLE ONLY %s %s ${word} %I', ${C},
            CASE ${state} WHEN 'D' THEN 'DISABLE' WHEN 'A' THEN 'ENABLE ALWAYS' ELSE 'ENABLE REPLICA' END, ${name}) END`;
}

/** Gives the first text from a version on, and the second before it. */
type Since = (major: number, text: string, otherwise?: string) => string;

function outsideTables(since: Since): string[] {
  const signature = `format('%I.%I(%s)', n.nspname, p.proname, pg_get_function_identity_arguments(p.oid))`;
  const word = since(
    11,
    `CASE p.prokind WHEN 'a' THEN 'AGGREGATE' WHEN 'p' THEN 'PROCEDURE' ELSE 'FUNCTION' END`,
    `CASE WHEN p.proisagg THEN 'AGGREGATE' ELSE 'FUNCTION' END`,
  );
  return [
    `SELECT 'schema' AS kind, 'schema/' || n.oid AS key, format('SCHEMA %I', n.nspname) AS label, ${addressOf('n')}, '' AS definition,
       format('CREATE SCHEMA %I', n.nspname) AS make, n.nspname AS name, n.nspowner::regrole::text AS owner,
       format('SCHEMA %I', n.nspname) AS "grantedOn", ${grantsOf('n.nspacl', 'n', 'n.nspowner')}
     FROM pg_namespace n WHERE ${USERS} AND ${isOwn('n')}`,

    `SELECT 'extension' AS kind, 'extension/' || e.oid AS key, format('EXTENSION %I', e.extname) AS label, ${addressOf('e')}, e.extversion AS definition,
       format('CREATE EXTENSION %I SCHEMA %s VERSION %L', e.extname, e.extnamespace::regnamespace, e.extversion) AS make
     FROM pg_extension e`,

    `SELECT 'type' AS kind, 'type/' || t.oid AS key, concat(CASE t.typtype WHEN 'd' THEN 'DOMAIN ' ELSE 'TYPE ' END, t.oid::regtype) AS label, ${addressOf('t')},
       CASE t.typtype WHEN 'd' THEN 'CREATE DOMAIN ' ELSE 'CREATE TYPE ' END || t.oid::regtype || d.body AS make, coalesce(d.body, '') AS definition,
       CASE t.typtype WHEN 'd' THEN t.xmin::text END AS stamp, ${named('t.typname', 't.typowner')},
       'TYPE ' || t.oid::regtype AS "grantedOn", ${grantsOf('t.typacl', 'T', 't.typowner')}
     FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace, LATERAL (SELECT CASE t.typtype
       WHEN 'e' THEN format(' AS ENUM (%s)', (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
       WHEN 'd' THEN concat(' AS ', format_type(t.typbasetype, t.typtypmod), ${collationOf('t.typcollation', 't.typbasetype')},
         ' DEFAULT ' || pg_get_expr(t.typdefaultbin, 0), CASE WHEN t.typnotnull THEN ' NOT NULL' END)
       WHEN 'c' THEN format(' AS (%s)', (SELECT string_agg(format('%I %s%s', a.attname, format_type(a.atttypid, a.atttypmod), ${collationOf('a.attcollation', 'a.atttypid')}), ', ' ORDER BY a.attnum)
         FROM pg_attribute a WHERE a.attrelid = t.typrelid AND NOT a.attisdropped))
       WHEN 'r' THEN (SELECT format(' AS RANGE (subtype = %s, subtype_opclass = %s.%I%s%s)', r.rngsubtype::regtype, o.opcnamespace::regnamespace, o.opcname,
           ', subtype_diff = ' || NULLIF(r.rngsubdiff::oid, 0)::regproc, ${since(14, `', multirange_type_name = ' || r.rngmultitypid::regtype`, 'NULL')})
         FROM pg_range r JOIN pg_opclass o ON o.oid = r.rngsubopc WHERE r.rngtypid = t.oid AND r.rngcanonical::oid = 0 AND r.rngcollation IN (0, 100))
       END AS body) d
     WHERE ${USERS} AND ${isOwn('t', `'e', 'i'`)}`,

    `SELECT 'constraint' AS kind, concat('CONSTRAINT/', t.oid, '/', k.conname) AS key, format('CONSTRAINT %I ON DOMAIN %s', k.conname, t.oid::regtype) AS label,
       'type/' || t.oid AS parent, ${addressOf('k')}, k.xmin::text AS stamp,
       format('ALTER DOMAIN %s ADD CONSTRAINT %I %s', t.oid::regtype, k.conname, pg_get_constraintdef(k.oid)) AS make,
       format('ALTER DOMAIN %s DROP CONSTRAINT %I', t.oid::regtype, k.conname) AS remove
     FROM pg_constraint k JOIN pg_type t ON t.oid = k.contypid JOIN pg_namespace n ON n.oid = t.typnamespace WHERE k.contype = 'c' AND ${USERS} AND ${isOwn('t')}`,

    `SELECT 'function' AS kind, 'function/' || p.oid AS key, concat(${word}, ' ', ${signature}) AS label, ${addressOf('p')},
       d.make, CASE WHEN g.aggfnoid IS NULL THEN d.make END AS change, p.xmin::text AS stamp, ${named('p.proname', 'p.proowner')},
       concat(replace(${word}, 'AGGREGATE', 'FUNCTION'), ' ', ${signature}) AS "grantedOn", ${grantsOf('p.proacl', 'f', 'p.proowner')}
     FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace LEFT JOIN pg_aggregate g ON g.aggfnoid = p.oid, LATERAL (SELECT CASE
       WHEN g.aggfnoid IS NULL THEN pg_get_functiondef(p.oid)
       WHEN g.aggkind = 'n' AND p.pronargs > 0 AND g.aggmtransfn::oid = 0 AND g.aggserialfn::oid = 0 AND g.aggsortop = 0 AND NOT g.aggfinalextra THEN
         concat('CREATE AGGREGATE ', ${signature}, ' (sfunc = ', g.aggtransfn::regproc, ', stype = ', g.aggtranstype::regtype,
           ', finalfunc = ' || NULLIF(g.aggfinalfn::oid, 0)::regproc, ', combinefunc = ' || NULLIF(g.aggcombinefn::oid, 0)::regproc, ', initcond = ' || quote_literal(g.agginitval),
           CASE p.proparallel WHEN 's' THEN ', parallel = safe' WHEN 'r' THEN ', parallel = restricted' END, ')')
       END AS make OFFSET 0) d
     WHERE ${USERS} AND ${isOwn('p', `'e', 'i'`)}`,
  ];
}

function relations(since: Since): string[] {
  const common = (word: string, type = 'r', owner = 'c.relowner'): string =>
    `'relation/' || c.oid AS key, concat(${word}, ' ', ${C}) AS label, ${addressOf('c')}, c.oid AS relation, ${named('c.relname', owner)},
     '${type === 's' ? 'SEQUENCE' : 'TABLE'} ' || ${C} AS "grantedOn", ${grantsOf('c.relacl', type, 'c.relowner')}`;
  const unlogged = `CASE c.relpersistence WHEN 'u' THEN 'UNLOGGED ' END`;
  const view = `CASE c.relkind WHEN 'v' THEN 'VIEW' ELSE 'MATERIALIZED VIEW' END`;
  const sequences = `${RELATIONS} AND c.relkind = 'S'
     LEFT JOIN pg_depend d ON d.classid = c.tableoid AND d.objid = c.oid AND d.refclassid = c.tableoid AND d.deptype IN ('a', 'i')
     LEFT JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid,
     LATERAL (SELECT format('INCREMENT BY %s MINVALUE %s MAXVALUE %s START WITH %s %s CYCLE', p.increment, p.minimum_value, p.maximum_value, p.start_value,
       CASE WHEN NOT p.cycle_option THEN 'NO' END) ${since(10, `|| ' CACHE ' || p.cache_size`, '')} AS options, ${since(10, `' AS ' || p.data_type::regtype`, `''::text`)} AS type
       FROM pg_sequence_parameters(CASE c.relkind WHEN 'S' THEN c.oid END) p) s`;
  const column = `concat('column/', a.attrelid, '/', a.attnum)`;
  return [
    `SELECT CASE c.relkind WHEN 'f' THEN 'other' ELSE 'table' END AS kind, ${common(`CASE c.relkind WHEN 'f' THEN 'FOREIGN TABLE' ELSE 'TABLE' END`)},
       CASE WHEN c.relkind <> 'f' THEN '' END AS make,
       json_build_object('head', concat('CREATE ', ${unlogged}, 'TABLE ', ${C}), 'tail', concat(${since(10, `' PARTITION BY ' || pg_get_partkeydef(c.oid)`, 'NULL')},
         (SELECT format(' USING %I', amname) FROM pg_am WHERE oid = c.relam AND amname <> 'heap'), ${tablespaceOf('c')})) AS detail
     FROM ${RELATIONS} WHERE c.relkind IN ('r', 'p', 'f')`,

    `SELECT 'view' AS kind, ${common(view)}, s.shape, concat(r.xmin, c.reloptions, s.shape) AS stamp,
       concat('CREATE ', ${view}, ' ', ${C}, d.body, CASE c.relkind WHEN 'm' THEN ' WITH NO DATA' END) AS make,
       CASE c.relkind WHEN 'v' THEN concat('CREATE OR REPLACE VIEW ', ${C}, d.body) END AS change,
       json_build_object('refresh', CASE WHEN c.relkind = 'm' AND c.relispopulated THEN 'REFRESH MATERIALIZED VIEW ' || ${C} END) AS detail
     FROM ${RELATIONS} JOIN pg_rewrite r ON r.ev_class = c.oid AND r.rulename = '_RETURN',
       LATERAL (SELECT concat(' WITH (' || ${optionsOf('c.reloptions')} || ')', ${tablespaceOf('c')}, ' AS ', rtrim(pg_get_viewdef(c.oid), ';')) AS body OFFSET 0) d,
       LATERAL (SELECT string_agg(concat_ws(' ', attname, atttypid, atttypmod, attcollation), ',' ORDER BY attnum) AS shape FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0) s`,

    `SELECT 'sequence' AS kind, ${common(`'SEQUENCE'`, 's', 'CASE WHEN d.objid IS NULL THEN c.relowner END')}, s.type || s.options AS definition,
       concat('CREATE ', ${unlogged}, 'SEQUENCE ', ${C}, s.type, ' ', s.options) AS make, concat('ALTER SEQUENCE ', ${C}, s.type, ' ', s.options) AS change,
       'DROP SEQUENCE IF EXISTS ' || ${C} AS remove, json_build_object('sequence', ${C}::text) AS detail
     FROM ${sequences} WHERE d.deptype IS DISTINCT FROM 'i'`,

    `SELECT 'owned-by' AS kind, 'owned-by/' || c.oid AS key, 'the column of SEQUENCE ' || ${C} AS label, 'relation/' || c.oid AS parent, a.attrelid AS relation,
       ARRAY[${column}, concat('relation/', a.attrelid, '/owner')] AS needs, ${column} AS definition, format('ALTER SEQUENCE %s OWNED BY NONE', ${C}) AS remove,
       format('ALTER SEQUENCE %1$s OWNER TO %2$s; ALTER SEQUENCE %1$s OWNED BY %3$s.%4$I', ${C}, c.relowner::regrole, a.attrelid::regclass, a.attname) AS make
     FROM ${sequences} WHERE d.deptype = 'a'`,

    since(
      10,
      `SELECT 'identity' AS kind, 'relation/' || c.oid AS key, 'SEQUENCE ' || ${C} AS label, ${addressOf('c')}, ${column} AS parent, a.attrelid AS relation,
       ARRAY[${column} || '/not-null'] AS needs, concat(a.attidentity, s.options) AS definition, json_build_object('sequence', ${C}::text) AS detail,
       format('%s ADD %s AS IDENTITY (SEQUENCE NAME %s %s)', x.alter, x.generated, ${C}, s.options) AS make, x.alter || ' DROP IDENTITY' AS remove,
       format('%s SET %s; ALTER SEQUENCE %s %s', x.alter, x.generated, ${C}, s.options) AS change,
       'SEQUENCE ' || ${C} AS "grantedOn", ${grantsOf('c.relacl', 's', 'c.relowner')}
     FROM ${sequences}, LATERAL (SELECT format('ALTER TABLE %s ALTER %I', a.attrelid::regclass, a.attname) AS alter,
       CASE a.attidentity WHEN 'a' THEN 'GENERATED ALWAYS' ELSE 'GENERATED BY DEFAULT' END AS generated) x WHERE d.deptype = 'i'`,
      '',
    ),

    `SELECT 'setting' AS kind, concat('relation/', c.oid, '/', s.what) AS key, format('the %s of TABLE %s', s.what, ${C}) AS label, 'relation/' || c.oid AS parent, c.oid AS relation,
       s.make AS definition, format('ALTER TABLE ONLY %s %s', ${C}, s.make) AS make, format('ALTER TABLE ONLY %s %s', ${C}, s.remove) AS remove
     FROM ${RELATIONS}, LATERAL (
       SELECT 'row security', 'ENABLE ROW LEVEL SECURITY', 'DISABLE ROW LEVEL SECURITY' WHERE c.relrowsecurity
       UNION ALL SELECT 'forced row security', 'FORCE ROW LEVEL SECURITY', 'NO FORCE ROW LEVEL SECURITY' WHERE c.relforcerowsecurity
       UNION ALL SELECT 'replica identity', 'REPLICA IDENTITY ' || CASE c.relreplident WHEN 'f' THEN 'FULL' ELSE 'NOTHING' END, 'REPLICA IDENTITY DEFAULT' WHERE c.relreplident IN ('f', 'n')
       UNION ALL SELECT 'option ' || o.prefix || option_name, format('SET (%s%I = %L)', o.prefix, option_name, option_value), format('RESET (%s%I)', o.prefix, option_name)
         FROM (SELECT '', c.reloptions UNION ALL SELECT 'toast.', reloptions FROM pg_class WHERE oid = c.reltoastrelid) o (prefix, options), pg_options_to_table(o.options)
     ) s (what, make, remove) WHERE c.relkind IN ('r', 'p')`,

    `SELECT 'attachment' AS kind, concat('attachment/', c.oid, '/', i.inhparent) AS key, format('the place of %s in %s', ${C}, i.inhparent::regclass) AS label,
       'relation/' || c.oid AS parent, c.oid AS relation, ARRAY['relation/' || i.inhparent] AS needs, coalesce(b.bound, '') AS definition,
       CASE WHEN b.bound IS NULL THEN format('ALTER TABLE %s INHERIT %s', ${C}, i.inhparent::regclass) ELSE format('ALTER TABLE %s ATTACH PARTITION %s %s', i.inhparent::regclass, ${C}, b.bound) END AS make,
       CASE WHEN b.bound IS NULL THEN format('ALTER TABLE %s NO INHERIT %s', ${C}, i.inhparent::regclass) ELSE format('ALTER TABLE %s DETACH PARTITION %s', i.inhparent::regclass, ${C}) END AS remove,
       json_build_object('parent', i.inhparent::int8, 'parentName', i.inhparent::regclass::text, 'child', ${C}::text, 'bound', b.bound, 'condition', ${since(10, 'pg_get_partition_constraintdef(c.oid)', 'NULL')},
         'columns', (SELECT string_agg(quote_ident(a.attname), ', ') FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped ${since(12, `AND a.attgenerated = ''`, '')})) AS detail
     FROM ${RELATIONS} JOIN pg_inherits i ON i.inhrelid = c.oid, LATERAL (SELECT ${since(10, 'pg_get_expr(c.relpartbound, c.oid)', 'NULL::text')} AS bound) b
     WHERE c.relkind IN ('r', 'p', 'f') ORDER BY i.inhseqno`,
  ];
}

function columns(since: Since): string[] {
  const key = `concat('column/', c.oid, '/', a.attnum)`;
  const label = `format('COLUMN %s.%I', ${C}, a.attname)`;
  const alter = (only = 'ONLY '): string => `format('ALTER TABLE ${only}%s ALTER %I ', ${C}, a.attname)`;
  const isGenerated = since(12, `a.attgenerated <> ''`, 'false');
  const type = `concat(format_type(a.atttypid, a.atttypmod), ${collationOf('a.attcollation', 'a.atttypid')})`;
  const ofColumn = (what: string): string => `${key} || '/${what}' AS key, ${key} AS parent, c.oid AS relation`;
  const defaults = `${COLUMNS} LEFT JOIN pg_attrdef d ON d.adrelid = c.oid AND d.adnum = a.attnum`;
  return [
    `SELECT 'column' AS kind, ${key} AS key, ${label} AS label, ${addressOf('c', 'a.attnum')}, 'relation/' || c.oid AS parent, c.oid AS relation, a.attname AS name,
       concat_ws(' ', a.atttypid, a.atttypmod, a.attcollation, ${isGenerated}) AS definition, (${isGenerated})::text AS shape,
       CASE WHEN a.attinhcount > 0 THEN '' ELSE format('ALTER TABLE %s ADD %s', ${C}, x.text) || CASE WHEN d.oid IS NULL OR ${isGenerated} THEN '' ELSE ' DEFAULT ' || x.value END END AS make,
       CASE WHEN a.attinhcount > 0 THEN '' ELSE format('ALTER TABLE %s DROP %I', ${C}, a.attname) END AS remove,
       CASE WHEN a.attinhcount > 0 THEN '' ELSE concat(${alter('')}, 'TYPE ', ${type}, CASE WHEN NOT ${isGenerated} THEN
         format(' USING (CASE WHEN num_nulls(%1$I) = 0 THEN concat(%1$I) END)::%2$s', a.attname, format_type(a.atttypid, -1)) END) END AS change,
       json_build_object('head', x.text, 'number', a.attnum, 'isLocal', a.attislocal) AS detail,
       format('(%I) ON TABLE %s', a.attname, ${C}) AS "grantedOn", ${grantsOf('a.attacl', 'c', 'c.relowner')}
     FROM ${defaults}, LATERAL (SELECT pg_get_expr(d.adbin, c.oid) AS value, concat(quote_ident(a.attname), ' ', ${type},
       CASE WHEN ${isGenerated} THEN format(' GENERATED ALWAYS AS (%s) %s', pg_get_expr(d.adbin, c.oid), ${since(12, `CASE a.attgenerated WHEN 's' THEN 'STORED' ELSE 'VIRTUAL' END`, 'NULL')}) END) AS text) x
     WHERE c.relkind IN ('r', 'p')`,

    `SELECT 'default' AS kind, ${key} || '/default' AS key, CASE c.relkind WHEN 'v' THEN 'relation/' || c.oid ELSE ${key} END AS parent, c.oid AS relation,
       'the default of ' || ${label} AS label, ${addressOf('d')}, d.xmin::text AS stamp, pg_get_expr(d.adbin, c.oid) AS definition,
       CASE WHEN ${isGenerated} THEN '' ELSE ${alter()} || 'SET DEFAULT ' || pg_get_expr(d.adbin, c.oid) END AS make,
       CASE WHEN ${isGenerated} THEN '' ELSE ${alter()} || 'DROP DEFAULT' END AS remove, (${isGenerated})::text AS shape
     FROM ${defaults} WHERE c.relkind IN ('r', 'p', 'v') AND d.oid IS NOT NULL`,

    `SELECT 'not-null' AS kind, ${ofColumn('not-null')}, 'NOT NULL on ' || ${label} AS label, '' AS definition, ${alter('')} || 'SET NOT NULL' AS make,
       CASE WHEN a.attinhcount > 0 THEN '' ELSE ${alter('')} || 'DROP NOT NULL' END AS remove
     FROM ${COLUMNS} WHERE c.relkind IN ('r', 'p') AND a.attnotnull`,

    `SELECT 'setting' AS kind, ${key} || '/' || s.what AS key, ${key} AS parent, c.oid AS relation, format('the %s of %s', s.what, ${label}) AS label,
       s.make AS definition, ${alter()} || s.make AS make, ${alter()} || s.remove AS remove
     FROM ${COLUMNS} JOIN pg_type t ON t.oid = a.atttypid, LATERAL (
       SELECT 'statistics target', 'SET STATISTICS ' || a.attstattarget, 'SET STATISTICS -1' WHERE a.attstattarget >= 0
       UNION ALL SELECT 'storage', 'SET STORAGE ' || (w ->> a.attstorage::text), 'SET STORAGE ' || (w ->> t.typstorage::text)
         FROM (SELECT '{"p": "PLAIN", "e": "EXTERNAL", "m": "MAIN", "x": "EXTENDED"}'::json) words (w) WHERE a.attstorage <> t.typstorage
       ${since(14, `UNION ALL SELECT 'compression', 'SET COMPRESSION ' || CASE a.attcompression WHEN 'l' THEN 'lz4' ELSE 'pglz' END, 'SET COMPRESSION default' WHERE a.attcompression <> ''`, '')}
       UNION ALL SELECT 'option ' || option_name, format('SET (%I = %L)', option_name, option_value), format('RESET (%I)', option_name) FROM pg_options_to_table(a.attoptions)
     ) s (what, make, remove) WHERE c.relkind IN ('r', 'p')`,
  ];
}

function onTables(since: Since): string[] {
  // A partition's index goes when its parent's does, and is made first so that it keeps its name.
  const isInherited = 'EXISTS (SELECT FROM pg_inherits WHERE inhrelid = x.oid)';
  const indexSettings = `concat('; ALTER INDEX ' || x.oid::regclass || ' SET' || ${tablespaceOf('x')},
     CASE WHEN i.indisclustered THEN format('; ALTER TABLE %s CLUSTER ON %I', ${C}, x.relname) END,
     CASE WHEN i.indisreplident THEN format('; ALTER TABLE ONLY %s REPLICA IDENTITY USING INDEX %I', ${C}, x.relname) END)`;
  return [
    `SELECT CASE WHEN k.contype = 'f' THEN 'foreign-key' WHEN k.coninhcount > 0 OR ${isInherited} THEN 'inherited' ELSE 'constraint' END AS kind,
       ${onTable('CONSTRAINT', 'k.conname')}, ${addressOf('k')}, concat(k.xmin, i.xmin) AS stamp, pg_get_constraintdef(k.oid) AS definition,
       CASE WHEN NOT k.conislocal ${since(10, 'AND NOT c.relispartition')} THEN '' ELSE concat(format('ALTER TABLE %s ADD CONSTRAINT %I %s', ${C}, k.conname, pg_get_constraintdef(k.oid)),
         '; ALTER INDEX ' || x.oid::regclass || ' SET (' || ${optionsOf('x.reloptions')} || ')', ${indexSettings}) END AS make,
       CASE WHEN k.coninhcount > 0 OR ${isInherited} THEN '' ELSE format('ALTER TABLE %s DROP CONSTRAINT %I', ${C}, k.conname) END AS remove,
       CASE k.contype WHEN 'f' THEN json_build_object('foreignKey', ${FOREIGN_KEY}) END AS detail
     FROM ${RELATIONS} JOIN pg_constraint k ON k.conrelid = c.oid LEFT JOIN (pg_index i JOIN pg_class x ON x.oid = i.indexrelid) ON x.oid = k.conindid AND k.contype <> 'f'
     WHERE k.contype IN ('c', 'p', 'u', 'x', 'f') ${since(11, `AND (k.contype <> 'f' OR k.conparentid = 0)`, '')}`,

    `SELECT CASE WHEN ${isInherited} THEN 'inherited' ELSE 'index' END AS kind, concat('INDEX/', c.oid, '/', x.relname) AS key, 'INDEX ' || x.oid::regclass AS label,
       'relation/' || c.oid AS parent, c.oid AS relation, ${addressOf('x')}, concat(i.xmin, x.reloptions) AS stamp,
       replace(pg_get_indexdef(x.oid), format('INDEX %I ON ONLY ', x.relname), format('INDEX %I ON ', x.relname)) || ${indexSettings} AS make,
       CASE WHEN ${isInherited} THEN '' ELSE 'DROP INDEX ' || x.oid::regclass END AS remove
     FROM ${RELATIONS} JOIN pg_index i ON i.indrelid = c.oid JOIN pg_class x ON x.oid = i.indexrelid
     WHERE (i.indisvalid OR c.relkind = 'p') AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND conindid = x.oid AND contype <> 'f')`,

    `SELECT 'trigger' AS kind, ${onTable('TRIGGER', 't.tgname')}, ${addressOf('t')}, t.xmin::text AS stamp,
       concat(pg_get_triggerdef(t.oid), ${enabling('TRIGGER', 't.tgname', 't.tgenabled')}) AS make
     FROM ${RELATIONS} JOIN pg_trigger t ON t.tgrelid = c.oid WHERE NOT t.tgisinternal ${since(13, 'AND t.tgparentid = 0', '')}`,

    `SELECT 'rule' AS kind, ${onTable('RULE', 'r.rulename')}, ${addressOf('r')}, r.xmin::text AS stamp,
       concat(rtrim(pg_get_ruledef(r.oid), ';'), ${enabling('RULE', 'r.rulename', 'r.ev_enabled')}) AS make
     FROM ${RELATIONS} JOIN pg_rewrite r ON r.ev_class = c.oid WHERE r.rulename <> '_RETURN'`,

    `SELECT 'policy' AS kind, ${onTable('POLICY', 'p.polname')}, ${addressOf('p')}, p.xmin::text AS stamp,
       concat(format('CREATE POLICY %I ON %s', p.polname, ${C}), ${since(10, `CASE WHEN NOT p.polpermissive THEN ' AS RESTRICTIVE' END`, 'NULL')},
         CASE p.polcmd WHEN 'r' THEN ' FOR SELECT' WHEN 'a' THEN ' FOR INSERT' WHEN 'w' THEN ' FOR UPDATE' WHEN 'd' THEN ' FOR DELETE' END,
         ' TO ', (SELECT string_agg(CASE r WHEN 0 THEN 'PUBLIC' ELSE r::regrole::text END, ', ') FROM unnest(p.polroles) r),
         ' USING (' || pg_get_expr(p.polqual, c.oid) || ')', ' WITH CHECK (' || pg_get_expr(p.polwithcheck, c.oid) || ')') AS make
     FROM ${RELATIONS} JOIN pg_policy p ON p.polrelid = c.oid`,

    since(
      10,
      `SELECT 'statistics' AS kind, concat('STATISTICS/', c.oid, '/', s.stxname) AS key, format('STATISTICS %s.%I', s.stxnamespace::regnamespace, s.stxname) AS label,
       'relation/' || c.oid AS parent, c.oid AS relation, ${addressOf('s')}, s.xmin::text AS stamp, pg_get_statisticsobjdef(s.oid) AS make, s.stxowner::regrole::text AS owner
     FROM ${RELATIONS} JOIN pg_statistic_ext s ON s.stxrelid = c.oid`,
      '',
    ),

    since(
      10,
      `SELECT 'publication' AS kind, concat('publication/', c.oid, '/', p.oid) AS key, format('the place of %s in PUBLICATION %I', ${C}, p.pubname) AS label,
       'relation/' || c.oid AS parent, c.oid AS relation, ${addressOf('r')}, r.xmin::text AS stamp, format('ALTER PUBLICATION %I DROP TABLE ONLY %s', p.pubname, ${C}) AS remove,
       concat(format('ALTER PUBLICATION %I ADD TABLE ONLY %s', p.pubname, ${C}) ${since(
         15,
         `, ' (' || (SELECT string_agg(quote_ident(attname), ', ') FROM pg_attribute
         WHERE attrelid = c.oid AND attnum = ANY (r.prattrs::int2[])) || ')', ' WHERE (' || pg_get_expr(r.prqual, c.oid) || ')'`,
         '',
       )}) AS make
     FROM ${RELATIONS} JOIN pg_publication_rel r ON r.prrelid = c.oid JOIN pg_publication p ON p.oid = r.prpubid`,
      '',
    ),
  ];
}

/** The catalogs whose objects these queries cover. */
export const COVERED = [
  'pg_namespace',
  'pg_extension',
  'pg_type',
  'pg_proc',
  'pg_class',
  'pg_attrdef',
  'pg_constraint',
  'pg_trigger',
  'pg_rewrite',
  'pg_policy',
  'pg_statistic_ext',
  'pg_publication_rel',
  'pg_largeobject',
];

/** Whatever else depends on something, so that its loss can at least be named. */
const OTHERS = `SELECT 'other' AS kind, concat('other/', classid, '/', objid) AS key, pg_describe_object(classid, objid, 0) AS label,
    concat_ws('/', classid, objid, 0) AS address, '' AS definition, NULL::text AS make, NULL::text AS remove
  FROM pg_depend WHERE objid >= 16384 AND classid::regclass::text NOT IN (${COVERED.map((name) => `'${name}'`).join(', ')}, 'pg_amop', 'pg_amproc')
  GROUP BY classid, objid HAVING bool_and(deptype NOT IN ('e', 'i'))`;

export function objectQueries(major: number): string[] {
  const since: Since = (first, text, otherwise = '') => (major >= first ? text : otherwise);
  return [...outsideTables(since), ...relations(since), ...columns(since), ...onTables(since), OTHERS].filter(Boolean);
}
