import { PAGE_SIZE } from '../wal/image';
import { type BackupFiles, catalogFolders } from './backup-files';
import type { Edit } from './edits';
import { Heap } from './heap';
import { Outcomes } from './outcomes';
import {
  type CatalogTable,
  type DatabaseRow,
  parseFileMap,
  PG_ATTRIBUTE,
  PG_CLASS,
  PG_DATABASE,
  PG_INDEX,
  PG_INHERITS,
  PG_NAMESPACE,
  PG_PROC,
  PG_REWRITE,
} from './rows';

/** The OID under which the shared catalogs go. */
export const SHARED = 0;
const PG_SHDEPEND = 1214;
const FILE_BYTES = 2 ** 30;
/** The largest `changesOnly` catalog that is read from the backup. */
const SMALL_BYTES = 16 * 2 ** 20;

/** The catalogs that are followed in each database. `pg_class` comes first, since it names the files of the others. */
const TABLES = {
  classes: PG_CLASS,
  schemas: PG_NAMESPACE,
  inherits: PG_INHERITS,
  indexes: PG_INDEX,
  columns: PG_ATTRIBUTE,
  functions: PG_PROC,
  rules: PG_REWRITE,
};
type Name = keyof typeof TABLES;
const NAMES = Object.keys(TABLES) as Name[];
type Heaps = { [Key in Name]: Heap<ReturnType<(typeof TABLES)[Key]['parse']>> };

export interface DatabaseCatalog extends Heaps {
  /** The latest `pg_filenode.map`, and every file that one has named. */
  fileMap: Map<number, number>;
  mappedFiles: Set<number>;
  /** CREATE DATABASE is still copying it through the WAL. */
  isUnfinished: boolean;
}

/** The edits to a file up to the position that replay has reached; `isWhole` if they go back to its creation. */
export type FileEdits = (database: number, file: number) => Promise<{ edits: Edit[]; isWhole: boolean }>;

const NO_HISTORY: FileEdits = () => Promise.resolve({ edits: [], isWhole: false });

/**
 * The names of databases, schemas, tables and columns as they stood at one position in the WAL: a base backup's catalogs,
 * moved forward edit by edit. What the backup lacks is unknown until the WAL supplies it.
 */
export class Catalog {
  readonly outcomes: Outcomes;
  /** The file numbers whose edits are wanted. It only grows. */
  readonly watched = new Set([PG_DATABASE.oid, ...NAMES.map((name) => TABLES[name].oid)]);
  databases: Heap<DatabaseRow>;
  /** The file of `pg_shdepend`, the one shared catalog that ordinary DDL writes to. */
  sharedDependencies = PG_SHDEPEND;
  /** By OID. See `open`. */
  readonly opened = new Map<number, DatabaseCatalog>();
  private readonly folders: Map<number, string>;

  constructor(
    private readonly backup: BackupFiles,
    private readonly major: number,
    private readonly history: FileEdits,
  ) {
    this.outcomes = new Outcomes(backup, major);
    this.folders = catalogFolders(backup);
    this.databases = new Heap(PG_DATABASE, SHARED, PG_DATABASE.oid, major, this.outcomes);
  }

  async openShared(): Promise<void> {
    const fileMap = await this.storedMap(SHARED);
    this.sharedDependencies = fileMap.get(PG_SHDEPEND) ?? PG_SHDEPEND;
    this.databases = await this.read(PG_DATABASE, SHARED, fileMap.get(PG_DATABASE.oid), NO_HISTORY);
  }

  /** Reads a database's catalogs from the backup, once. That must happen before the WAL first changes them. */
  async open(oid: number): Promise<DatabaseCatalog> {
    const known = this.opened.get(oid);
    if (known) return known;
    const fileMap = await this.storedMap(oid);
    const database = { fileMap, mappedFiles: new Set(fileMap.values()), isUnfinished: false } as DatabaseCatalog;
    await this.readMoved(database, oid, NO_HISTORY);
    this.opened.set(oid, database);
    return database;
  }

  async edit(database: number, file: number, edit: Edit): Promise<void> {
    const heap = this.heapsOf(database).find((candidate) => candidate.file === file);
    await heap?.apply(edit);
  }

  /** A new `pg_filenode.map` takes effect at once, whether or not its transaction commits. */
  async remap(oid: number, bytes: Buffer): Promise<void> {
    const fileMap = parseFileMap(bytes);
    if (oid === SHARED) {
      this.sharedDependencies = fileMap.get(PG_SHDEPEND) ?? PG_SHDEPEND;
      this.databases = await this.follow(this.databases, PG_DATABASE, oid, fileMap.get(PG_DATABASE.oid), this.history);
      return;
    }
    const database = await this.open(oid);
    database.fileMap = fileMap;
    for (const file of fileMap.values()) database.mappedFiles.add(file);
    if (!database.isUnfinished) await this.followRewrites(oid);
  }

  /** CREATE DATABASE: by a copy of the template's files, or with no template through the WAL that follows. */
  async create(oid: number, xid: number, template: number | null): Promise<void> {
    this.drop(oid);
    if (template === null) {
      (await this.open(oid)).isUnfinished = true;
      this.outcomes.wrote(xid, oid);
      return;
    }
    const source = await this.open(template);
    const copies = Object.fromEntries(NAMES.map((name) => [name, source[name].copyTo(oid)]));
    this.opened.set(oid, { ...source, ...copies, mappedFiles: new Set(source.mappedFiles) });
  }

  drop(oid: number): void {
    this.opened.delete(oid);
    this.folders.delete(oid);
  }

  /** Ends a transaction with its subtransactions. Lookups made before this see the names from before it. */
  async end(xids: Iterable<number>, committed: boolean): Promise<void> {
    const changed = new Set<number>();
    for (const xid of xids) {
      this.outcomes.decide(xid, committed);
      for (const database of this.outcomes.writers.get(xid) ?? []) {
        changed.add(database);
        for (const heap of this.heapsOf(database)) heap.forget(xid);
      }
      this.outcomes.writers.delete(xid);
    }
    if (committed) for (const database of changed) await this.followRewrites(database);
  }

  /** VACUUM FULL gives a catalog a new file, which is named only after it has been filled. */
  private async followRewrites(oid: number): Promise<void> {
    const database = this.opened.get(oid);
    if (!database) return;
    database.isUnfinished = false;
    await this.readMoved(database, oid, this.history);
  }

  /** Reads each catalog that has not been read yet, or that has another file by now. */
  private async readMoved(database: DatabaseCatalog, oid: number, history: FileEdits): Promise<void> {
    const heaps = database as unknown as Partial<Record<Name, Heap<unknown>>>;
    for (const name of NAMES) {
      const table = TABLES[name] as CatalogTable<unknown>;
      const file = database.fileMap.get(table.oid) ?? (heaps.classes && database.classes.find(table.oid)[0]?.file);
      heaps[name] = await this.follow(heaps[name], table, oid, file || undefined, history);
    }
  }

  private async follow<Row>(
    heap: Heap<Row> | undefined,
    table: CatalogTable<Row>,
    oid: number,
    file: number | undefined,
    history: FileEdits,
  ): Promise<Heap<Row>> {
    return heap && (file === undefined || file === heap.file) ? heap : this.read(table, oid, file, history);
  }

  /** Until it is rewritten, a catalog's file is named after its OID. */
  private async read<Row>(
    table: CatalogTable<Row>,
    database: number,
    named: number | undefined,
    history: FileEdits,
  ): Promise<Heap<Row>> {
    const file = named ?? table.oid;
    const parse = (tuple: Buffer, major: number): Row =>
      table.parse(tuple, major, this.databases.find(database)[0]?.encoding);
    const heap = new Heap(database === SHARED ? table : { ...table, parse }, database, file, this.major, this.outcomes);
    const { edits, isWhole } = await history(database, file);
    for (let part = 0, more = !isWhole; more; part++) {
      const name = part === 0 ? `${file}` : `${file}.${part}`;
      const bytes = await this.stored(database, name, table.changesOnly ? SMALL_BYTES : undefined);
      for (let at = 0; at + PAGE_SIZE <= bytes.length; at += PAGE_SIZE) {
        const block = (part * FILE_BYTES + at) / PAGE_SIZE;
        await heap.apply({ kind: 'page', block, image: bytes.subarray(at, at + PAGE_SIZE) });
      }
      more = bytes.length === FILE_BYTES;
    }
    for (const edit of edits) await heap.apply(edit);
    this.watched.add(file);
    return heap;
  }

  private heapsOf(oid: number): Pick<Heap<never>, 'file' | 'apply' | 'forget'>[] {
    if (oid === SHARED) return [this.databases];
    const database = this.opened.get(oid);
    return database ? NAMES.map((name) => database[name]) : [];
  }

  private async storedMap(database: number): Promise<Map<number, number>> {
    return parseFileMap(await this.stored(database, 'pg_filenode.map'));
  }

  private async stored(database: number, name: string, mostBytes?: number): Promise<Buffer> {
    const folder = this.folders.get(database);
    return (folder === undefined ? null : await this.backup.read(`${folder}/${name}`, mostBytes)) ?? Buffer.alloc(0);
  }
}
