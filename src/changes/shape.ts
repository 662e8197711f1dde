import type { DatabaseCatalog } from '../postgres/catalog/catalog';
import { type ClassRow, fileKey } from '../postgres/catalog/rows';
import { holdsUserRows } from './losses';
import { ancestorsOf } from './names';
import type { FileId, RowCounts } from './open-transactions';

export function tableOfFile({ file, tablespace }: FileId, { classes }: DatabaseCatalog): ClassRow | undefined {
  const known = classes.find(fileKey(file));
  return known.find((row) => row.tablespace === tablespace) ?? known.find((row) => row.tablespace === 0);
}

/** The table at the top of a table's family. */
export function rootOf(oid: number, database: DatabaseCatalog): number {
  return ancestorsOf(oid, database).at(-1) ?? oid;
}

/** The same for transactions that write the same tables in the same ways, however many rows, and in whatever partitions. */
export function shapeOf(tallies: Iterable<RowCounts>, database: DatabaseCatalog): string {
  const writes = new Set<string>();
  for (const tally of tallies) {
    const table = tableOfFile(tally, database);
    if (!table || !holdsUserRows(table)) continue;
    for (const kind of ['deleted', 'updated', 'inserted'] as const)
      if (tally[kind] > 0) writes.add(`${kind} ${rootOf(table.oid, database)}`);
  }
  return [...writes].sort().join();
}
