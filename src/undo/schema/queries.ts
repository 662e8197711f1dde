import type { Since } from './fragments';
import { onTables } from './on-tables';
import { outsideTables } from './outside-tables';
import { columns, relations } from './relations';

/** The catalogs whose objects these queries cover. */
const COVERED = [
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
