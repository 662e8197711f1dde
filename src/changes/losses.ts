import type { DatabaseCatalog } from '../postgres/catalog/catalog';
import { type ClassRow, fileKey, FIRST_USER_OID, type FunctionRow, LARGE_OBJECTS } from '../postgres/catalog/rows';
import { findColumnChanges } from './columns';
import type { Ended, FileId } from './open-transactions';
import type { ChangeKind, ObjectChange } from './types';

/** Harm to one table. `table` is its row from before the transaction; null if the catalog does not know the file. */
export interface Loss {
  kind: ChangeKind;
  table: ClassRow | null;
  file: number;
  /** For `deleted` and `updated`. */
  counted?: number;
  columns?: string[];
}

/** Indexes, TOAST tables, materialized views, temporary tables and PostgreSQL's own hold nothing that a user loses. */
export function holdsUserRows({ oid, kind, persistence }: ClassRow): boolean {
  return oid >= FIRST_USER_OID && (kind === 'r' || kind === 'p') && persistence !== 't';
}

function groupBy<Key>(rows: ClassRow[], keyOf: (row: ClassRow) => Key): Map<Key, ClassRow[]> {
  const groups = new Map<Key, ClassRow[]>();
  for (const row of rows) {
    const group = groups.get(keyOf(row));
    if (group) group.push(row);
    else groups.set(keyOf(row), [row]);
  }
  return groups;
}

function lostColumns({ xids }: Ended, database: DatabaseCatalog): Loss[] {
  const losses = new Map<string, Loss & { columns: string[] }>();
  for (const { kind, table: oid, name } of findColumnChanges(xids, database)) {
    const [table] = database.classes.find(oid);
    if (kind === 'added' || !table || !holdsUserRows(table)) continue;
    const loss = losses.get(kind + oid) ?? { kind: `column-${kind}`, table, file: table.file, columns: [] };
    losses.set(kind + oid, { ...loss, columns: [...loss.columns, name] });
  }
  return [...losses.values()];
}

/** The views and functions that a committed transaction dropped, or gave another definition. */
export function findLostObjects(
  { xids }: Ended,
  { classes, rules, functions, schemas }: DatabaseCatalog,
): ObjectChange[] {
  const described = (type: ObjectChange['type'], row: FunctionRow, kept: Set<string>): ObjectChange[] => {
    const schema = schemas.find(row.schema)[0]?.name ?? null;
    if (row.oid < FIRST_USER_OID || schema?.startsWith('pg_')) return [];
    return [{ kind: kept.has(keyOf(row)) ? 'object-replaced' : 'object-dropped', type, schema, name: row.name }];
  };
  const keyOf = ({ schema, name }: FunctionRow): string => `${schema}.${name}`;
  const [relations, routines] = [classes.changesOf(xids), functions.changesOf(xids)];
  const isView = ({ kind }: ClassRow): boolean => kind === 'v' || kind === 'm';
  // A view's query is a rule of this name. A renamed view keeps it, and so does a refreshed one.
  const views = rules
    .changesOf(xids)
    .before.flatMap(({ name, table }) => (name === '_RETURN' ? classes.find(table).filter(isView) : []));
  const touched = new Set(relations.before.map(({ oid }) => oid));
  const viewsKept = new Set([...relations.after, ...views.filter(({ oid }) => !touched.has(oid))].map(keyOf));
  const survivors = new Map(routines.after.map((row) => [row.oid, row]));
  const harmed = routines.before.filter((row) => keyOf(survivors.get(row.oid) ?? row) === keyOf(row));
  const functionsKept = new Set(routines.after.map(keyOf));
  return [
    ...views.flatMap((row) => described('view', row, viewsKept)),
    ...harmed.flatMap((row) => described('function', row, functionsKept)),
  ];
}

export function countLargeObjects(
  { tallies }: Pick<Ended, 'tallies'>,
  oid: number,
  { classes }: DatabaseCatalog,
): number {
  const file = classes.find(LARGE_OBJECTS.owners)[0]?.file;
  return [...tallies.values()].find((tally) => tally.database === oid && tally.file === file)?.deleted ?? 0;
}

/** Tells a committed transaction's losses in one database from its routine work. */
export function findLosses(transaction: Ended, oid: number, database: DatabaseCatalog): Loss[] {
  const { classes, mappedFiles } = database;
  const { before, written, after } = classes.changesOf(transaction.xids);
  const survivors = new Set(after.map((row) => row.oid));
  const versions = groupBy(written, (row) => row.oid);
  const oldByOid = groupBy(before, (row) => row.oid);
  const oldByFile = groupBy(before, (row) => row.file);
  const newByFile = groupBy(written, (row) => row.file);
  // A rewrite fills a transient table, named after the real one, whose first file has the number of its own OID.
  const rewrites = new Set(written.map((row) => `${row.name}/${row.oid}`));

  /** A new file that is no copy of the old one. Of the rest of DDL, only TRUNCATE makes one. */
  const wasTruncated = (table: ClassRow): boolean => {
    const newFiles = (versions.get(table.oid) ?? []).filter(({ file }) => file !== table.file && file !== 0);
    return newFiles
      .sort((a, b) => a.file - b.file)
      .some(({ file, tablespace }, index) => {
        const previous = newFiles[index - 1] ?? table;
        if (file === previous.file) return false;
        const isCopy = rewrites.has(`pg_temp_${table.oid}/${file}`) || tablespace !== previous.tablespace;
        // A file that is new in this transaction is truncated in place. pg_repack swaps in another table's file.
        return transaction.emptied.has(file) || !(isCopy || oldByFile.has(file));
      });
  };

  /** The table as it was before; 'new' if it was not there, null if the file is unknown. */
  const ownerOf = ({ file, tablespace }: FileId): ClassRow | 'new' | null => {
    const known = oldByFile.get(file) ?? classes.find(fileKey(file));
    const old = known.find((row) => row.tablespace === tablespace) ?? known.find((row) => row.tablespace === 0);
    if (old) return old;
    const owners = newByFile.get(file) ?? [];
    const rewritten = owners.flatMap((row) => oldByOid.get(row.oid) ?? [])[0];
    const isAccountedFor = owners.length > 0 || transaction.created.has(file) || mappedFiles.has(file);
    return rewritten ?? (isAccountedFor || file < FIRST_USER_OID ? 'new' : null);
  };

  const losses: Loss[] = [];
  for (const table of before.filter(holdsUserRows)) {
    if (!survivors.has(table.oid)) losses.push({ kind: 'table-dropped', table, file: table.file });
    else if (wasTruncated(table)) losses.push({ kind: 'truncated', table, file: table.file });
  }
  const lostWhole = new Set(losses.map(({ table }) => table?.oid));
  losses.push(...lostColumns(transaction, database));
  for (const removed of transaction.removed) {
    if (removed.database === oid && !ownerOf(removed))
      losses.push({ kind: 'unknown', table: null, file: removed.file });
  }

  const counts = new Map<string, Loss & { counted: number }>();
  for (const tally of transaction.tallies.values()) {
    const table = tally.database === oid ? ownerOf(tally) : 'new';
    if (table === 'new' || (table && (!holdsUserRows(table) || lostWhole.has(table.oid)))) continue;
    const file = table?.file ?? tally.file;
    for (const kind of ['deleted', 'updated'] as const) {
      const key = `${kind}/${table?.oid}/${file}`;
      if (tally[kind] > 0)
        counts.set(key, { kind, table, file, counted: tally[kind] + (counts.get(key)?.counted ?? 0) });
    }
  }
  return [...losses, ...counts.values()];
}
