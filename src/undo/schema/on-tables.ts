// Constraints, indexes, triggers and the other things that are put on a table. Each query gives some of the columns of `ObjectRow`.
import { FOREIGN_KEY } from '../rows/constraints';
import { addressOf, C, enabling, onTable, optionsOf, RELATIONS, tablespaceOf, type Since } from './fragments';

export function onTables(since: Since): string[] {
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
