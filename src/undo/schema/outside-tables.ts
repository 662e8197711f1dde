// Schemas, extensions, types and functions. Each query gives some of the columns of `ObjectRow`.
import { addressOf, collationOf, grantsOf, isOwn, named, USERS, type Since } from './fragments';

export function outsideTables(since: Since): string[] {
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
