// Reads the outcome of a plan's checks from its temporary tables. What this gives holds row values.
import { qualifiedName } from '../changes/names';
import { type Connection, isUnconvertible } from '../postgres/connection';
import type { UndoPlan } from './plan';
import type { Merge, MergedColumn } from './rows/merge';
import { literal } from './sql';
import type { Conflict, TableCounts, UndoReport } from './types';

const MOST_CONFLICTS = 1000;
const SAMPLES = 3;
const MOST_SAMPLED_TABLES = 10;
const SHOWN_CHARACTERS = 40;
const SHOWN_COLUMNS = 6;

type Image = (Buffer | null)[] | null;

export type Findings = Pick<UndoReport, 'tables' | 'conflicts' | 'conflictCount' | 'samples' | 'warnings'>;

const COUNTS = `SELECT tab, count(*) FILTER (WHERE active AND at IS NULL)::float8 AS inserted, count(*) FILTER (WHERE active AND final IS NULL)::float8 AS deleted,
    count(*) FILTER (WHERE is_update)::float8 AS updated, count(*) FILTER (WHERE is_update AND since)::float8 AS merged,
    count(conflict)::float8 AS conflicts
  FROM (SELECT *, active AND at IS NOT NULL AND final IS NOT NULL AND changed <> '{}' AS is_update FROM pgtide_plan) p GROUP BY tab`;

/** As bytes, since a database without an encoding may hold text that is no UTF-8. */
function shortened(image: string, encoding: string): string {
  const bytes = `convert_to(left(value, ${SHOWN_CHARACTERS + 1}), ${literal(encoding === 'SQL_ASCII' ? encoding : 'UTF8')})`;
  return `CASE WHEN ${image} IS NOT NULL THEN ARRAY(SELECT ${bytes} FROM unnest(${image}) value) END`;
}

function valueAt(image: Image, { slot }: MergedColumn): string {
  const characters = [...(image?.[slot - 1]?.toString() ?? '')];
  if (!image?.[slot - 1]) return 'NULL';
  const text =
    characters.length > SHOWN_CHARACTERS ? `${characters.slice(0, SHOWN_CHARACTERS).join('')}…` : characters.join('');
  return /^-?[\d.]+$/.test(text) ? text : `'${text}'`;
}

function listed(columns: MergedColumn[], describe: (column: MergedColumn) => string): string {
  const rest = columns.length > SHOWN_COLUMNS ? ', …' : '';
  return columns.slice(0, SHOWN_COLUMNS).map(describe).join(', ') + rest;
}

function describeRow(image: Image, columns: MergedColumn[]): string {
  return listed(columns, (column) => `${column.column.name} = ${valueAt(image, column)}`);
}

function oldColumns({ columns }: Merge): MergedColumn[] {
  return columns.filter(({ role }) => role !== 'later' && role !== 'removed');
}

function describeSample(
  merge: Merge,
  { cur, final, changed }: { cur: Image; final: Image; changed: string[] | null },
): string {
  if (!cur || !final) return `${cur ? 'delete' : 'insert'} ${describeRow(cur ?? final, oldColumns(merge))}`;
  const columns = oldColumns(merge).filter(({ column }) => changed?.includes(column.name));
  const changes = listed(
    columns,
    (column) => `${column.column.name} from ${valueAt(cur, column)} to ${valueAt(final, column)}`,
  );
  return `update ${merge.key ? `${describeRow(cur, merge.key)}: ` : ''}${changes}`;
}

async function rowConflicts(connection: Connection, merges: Map<number, Merge>, encoding: string): Promise<Conflict[]> {
  const rows = await connection.rows<{ tab: number; reason: string; image: Image; old: Image }>(
    `SELECT p.tab, p.conflict AS reason, ${shortened('coalesce(c.new, c.old)', encoding)} AS image, ${shortened('c.old', encoding)} AS old
     FROM (SELECT tab, id, conflict FROM pgtide_plan WHERE conflict IS NOT NULL ORDER BY tab, id LIMIT ${MOST_CONFLICTS}) p JOIN pgtide_change c USING (id) ORDER BY p.tab, id`,
  );
  return rows.map(({ tab, reason: why, image, old }) => {
    const merge = merges.get(tab)!;
    const columns = oldColumns(merge).filter((column) => valueAt(old, column) !== valueAt(image, column));
    const reason =
      old && merge.key && columns.length > 0 ? `${why}. Before the accident it had ${describeRow(old, columns)}` : why;
    return {
      object: `TABLE ${qualifiedName(merge.final)}`,
      row: image && describeRow(image, merge.key ?? oldColumns(merge)),
      reason,
      skippable: true,
    };
  });
}

async function readIn(connection: Connection, plan: UndoPlan, encoding: string): Promise<Findings> {
  const merges = new Map(plan.merges.map((merge) => [merge.oid, merge]));
  type Counts = Omit<TableCounts, 'schema' | 'name'> & { tab: number; conflicts: number };
  const counts = (await connection.rows<Counts>(COUNTS)).map((row) => ({
    ...row,
    merge: merges.get(row.tab)!,
    written: row.inserted + row.updated + row.deleted,
  }));
  const written = counts.filter((row) => row.written > 0).sort((a, b) => b.written - a.written || a.tab - b.tab);
  const unmet = await connection.rows<{ guard: number }>('SELECT guard FROM pgtide_unmet ORDER BY 1');
  const ofObjects = [
    ...plan.conflicts,
    ...unmet
      .map(({ guard }) => plan.guards[guard]!)
      .map(({ object, reason, skippable }) => ({ object, row: null, reason, skippable })),
  ];
  const ofRows = counts.reduce((sum, { conflicts }) => sum + conflicts, 0);

  const samples: Findings['samples'] = [];
  for (const { merge } of written.slice(0, MOST_SAMPLED_TABLES)) {
    const rows = await connection.rows<Parameters<typeof describeSample>[1]>(
      `SELECT ${shortened('cur', encoding)} AS cur, ${shortened('final', encoding)} AS final, changed FROM pgtide_plan
       WHERE tab = ${merge.oid} AND active AND (at IS NULL OR final IS NULL OR changed <> '{}') LIMIT ${SAMPLES}`,
    );
    for (const row of rows) samples.push({ table: qualifiedName(merge.final), change: describeSample(merge, row) });
  }
  return {
    tables: written.map(({ merge, inserted, updated, deleted, merged }) => ({
      ...merge.final,
      inserted,
      updated,
      deleted,
      merged,
    })),
    conflicts: [...ofObjects, ...(ofRows > 0 ? await rowConflicts(connection, merges, encoding) : [])],
    conflictCount: ofObjects.length + ofRows,
    samples,
    warnings: plan.warnings,
  };
}

/** Values that have no form in UTF-8 are shown as their bytes allow. */
export async function readFindings(connection: Connection, plan: UndoPlan, encoding: string): Promise<Findings> {
  await connection.rows('SAVEPOINT reading');
  return readIn(connection, plan, encoding).catch(async (error: unknown) => {
    if (!isUnconvertible(error)) throw error;
    await connection.rows('ROLLBACK TO SAVEPOINT reading');
    return readIn(connection, plan, 'SQL_ASCII');
  });
}
