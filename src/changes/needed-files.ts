import type { Catalog, DatabaseCatalog } from '../postgres/catalog/catalog';
import { type ClassRow, FIRST_USER_OID, LARGE_OBJECTS, PG_CLASS } from '../postgres/catalog/rows';
import type { CatalogFollower } from './follow-catalog';
import { catalogsWrittenBy, type Ended } from './open-transactions';

/** By a relation's OID: the files that it has had, and its TOAST tables and indexes. */
type Past = Map<number, { files: Set<number>; parts: Set<number> }>;

function entryOf(past: Past, oid: number): NonNullable<ReturnType<Past['get']>> {
  const entry = past.get(oid) ?? { files: new Set<number>(), parts: new Set<number>() };
  past.set(oid, entry);
  return entry;
}

function remember(past: Past, classes: ClassRow[], indexes: { index: number; table: number }[]): void {
  for (const { oid, file, toast, persistence } of classes) {
    if (persistence === 't') continue;
    entryOf(past, oid).files.add(file);
    entryOf(past, oid).parts.add(toast);
  }
  for (const { index, table } of indexes) past.get(table)?.parts.add(index);
}

/** Which files a copy needs so that chosen tables can be read at every moment of the WAL that was followed. */
export class NeededFiles {
  private readonly pasts = new Map<number, Past>();

  /** Call it as each transaction ends. It keeps the catalog rows that the transaction replaces. */
  async note(transaction: Ended, catalog: Catalog): Promise<void> {
    for (const oid of transaction.committed ? catalogsWrittenBy(transaction, catalog) : []) {
      const { classes, indexes } = await catalog.open(oid);
      const dropped = indexes.changesOf(transaction.xids).before;
      const tables = dropped.flatMap(({ table }) => classes.find(table));
      remember(this.pastOf(oid), [...classes.changesOf(transaction.xids).before, ...tables], dropped);
    }
  }

  /**
   * The files of the catalogs, of every sequence, and of `tables` with their TOAST tables and indexes. Null if the
   * catalog could not be read, so that all are needed.
   */
  of(oid: number, database: DatabaseCatalog, tables: Iterable<number>): number[] | null {
    if (database.classes.find(PG_CLASS.oid).length === 0) return null;
    const past = this.pastOf(oid);
    const present = database.classes.all();
    remember(past, present, database.indexes.all());
    const isCatalog = (relation: number): boolean =>
      relation > 0 && relation < FIRST_USER_OID && relation !== LARGE_OBJECTS.pages && relation !== LARGE_OBJECTS.index;
    const sequences = present.filter(({ kind }) => kind === 'S').map((row) => row.oid);
    const relations = new Set([...[...past.keys()].filter(isCatalog), ...sequences, ...tables]);
    const files = new Set(database.mappedFiles);
    for (const relation of relations) {
      for (const part of past.get(relation)?.parts ?? []) relations.add(part);
      for (const file of past.get(relation)?.files ?? []) files.add(file);
    }
    files.delete(0);
    return [...files];
  }

  private pastOf(oid: number): Past {
    const past = this.pasts.get(oid) ?? (new Map() as Past);
    this.pasts.set(oid, past);
    return past;
  }
}

/**
 * What a partial copy must hold so that these tables can be read, by the OID of their database. Null stands for all of a
 * database. Replay copies a new database from its templates, and pgtide logs in through `postgres` or `template1`.
 */
export async function contentsFor(
  { catalog, templates }: CatalogFollower,
  needed: NeededFiles,
  wanted: Map<number, number[] | null>,
): Promise<{ onlyDatabases: number[]; onlyFiles: Record<number, number[]> }> {
  const logins = catalog.databases.all().filter(({ name }) => name === 'postgres' || name === 'template1');
  const kept = new Map<number, number[] | null>();
  for (const [oid, tables] of new Map([...logins.map(({ oid }): [number, number[] | null] => [oid, []]), ...wanted])) {
    const files = tables && needed.of(oid, await catalog.open(oid), tables);
    const sources = new Set([oid]);
    for (const copy of sources) sources.add(templates.get(copy) ?? copy);
    for (const source of sources) {
      const known = kept.get(source);
      kept.set(source, files && known !== null ? [...new Set([...(known ?? []), ...files])] : null);
    }
  }
  const listed = [...kept].filter((entry): entry is [number, number[]] => entry[1] !== null);
  return { onlyDatabases: [...kept.keys()], onlyFiles: Object.fromEntries(listed) };
}
