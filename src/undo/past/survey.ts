// What a transaction touched, by the catalogs as they were just before it.
import { findColumnChanges } from '../../changes/columns';
import { type NamedTable, namesOf } from '../../changes/names';
import { catalogsWrittenBy, type Ended } from '../../changes/open-transactions';
import { shapeOf } from '../../changes/shape';
import { type Catalog, type DatabaseCatalog, SHARED } from '../../postgres/catalog/catalog';
import { type ClassRow, fileKey, FIRST_USER_OID, LARGE_OBJECTS } from '../../postgres/catalog/rows';

/** A table of which every row is read, since the WAL does not name the rows that changed. */
export interface WholeTable {
  oid: number;
  /** The file that it had before; null if it is new. */
  file: number | null;
  survives: boolean;
}

export interface Surveyed {
  xid: number;
  /** With its subtransactions. */
  xids: number[];
  firstSegment: number;
  mayBeOlder: boolean;
  /** Null if it wrote to shared catalogs only, or to nothing. */
  database: number | null;
  dropsDatabase: boolean;
  shape: string;
  /** The table of each file in which it changed single rows. */
  files: Map<number, number>;
  whole: WholeTable[];
  /** The sequences that it dropped or gave a new file. */
  sequences: number[];
  /** The file that lists large objects, if it wrote to that. */
  largeObjects: number | null;
  /** The catalogs that it wrote to. */
  catalogs: string[];
  writesShared: boolean;
  /** Every relation that it touched, as that was named. */
  names: Map<number, NamedTable>;
  /** Tables whose rows no WAL or no SQL brings back. */
  unlogged: number[];
  refreshed: number[];
  /** It wrote to a file that the catalog does not know. */
  isUnexplained: boolean;
}

function isTable({ oid, kind, persistence }: ClassRow): boolean {
  return oid >= FIRST_USER_OID && kind === 'r' && persistence !== 't';
}

function noteRelations(found: Surveyed, { xids }: Ended, database: DatabaseCatalog): void {
  const { before, after } = database.classes.changesOf(xids);
  const survivors = new Map(after.map((row) => [row.oid, row]));
  const existed = new Set(before.map(({ oid }) => oid));
  const reshaped = new Set(findColumnChanges(xids, database).map(({ table }) => table));
  const old = [
    ...before,
    ...[...reshaped].filter((oid) => !existed.has(oid)).flatMap((oid) => database.classes.find(oid)),
  ];
  for (const row of old.filter(({ persistence }) => persistence !== 't')) {
    const next = existed.has(row.oid) ? survivors.get(row.oid) : row;
    const hasNewFile = next?.file !== row.file;
    found.names.set(row.oid, namesOf(row, database));
    if (row.kind === 'S' && hasNewFile && row.persistence === 'p') found.sequences.push(row.oid);
    if (row.kind === 'm' && hasNewFile && next) found.refreshed.push(row.oid);
    if (!isTable(row) || !(hasNewFile || reshaped.has(row.oid))) continue;
    if (row.persistence === 'u' || next?.persistence === 'u') found.unlogged.push(row.oid);
    else found.whole.push({ oid: row.oid, file: row.file, survives: next !== undefined });
  }
  for (const row of after.filter((other) => isTable(other) && !existed.has(other.oid))) {
    found.names.set(row.oid, namesOf(row, database));
    if (row.persistence === 'p') found.whole.push({ oid: row.oid, file: null, survives: true });
  }
}

function noteRows(found: Surveyed, { tallies, created }: Ended, database: DatabaseCatalog): void {
  const mapped = new Map([...database.fileMap].map(([oid, file]) => [file, oid]));
  const whole = new Set([...found.whole.map(({ oid }) => oid), ...found.unlogged]);
  for (const { file, tablespace, database: oid } of tallies.values()) {
    if (oid === SHARED) continue;
    const rows = mapped.has(file) ? database.classes.find(mapped.get(file)!) : database.classes.find(fileKey(file));
    const table = rows.find((row) => row.tablespace === tablespace) ?? rows[0];
    if (!table) found.isUnexplained ||= !created.has(file);
    else if (table.oid === LARGE_OBJECTS.owners) found.largeObjects = file;
    else if (table.kind === 'm') found.refreshed.push(table.oid);
    else if (table.oid === LARGE_OBJECTS.pages || (isTable(table) && !whole.has(table.oid)))
      found.files.set(file, table.oid);
    else if (table.oid < FIRST_USER_OID && table.kind === 'r') found.catalogs.push(table.name);
    if (table && !found.names.has(table.oid)) found.names.set(table.oid, namesOf(table, database));
  }
}

/** The catalog must not yet have been told of the transaction's end. */
export async function survey(ended: Ended, catalog: Catalog): Promise<Surveyed> {
  const { xid, xids, firstSegment, mayBeOlder } = ended;
  const written = [...ended.tallies.values()].map(({ database }) => database);
  const [oid = null] = [...written.filter((other) => other !== SHARED), ...catalogsWrittenBy(ended, catalog)];
  const found: Surveyed = {
    ...{ xid, xids: [...xids], firstSegment, mayBeOlder, database: oid, dropsDatabase: ended.droppedDatabase !== null },
    ...{ shape: '', files: new Map(), whole: [], sequences: [], largeObjects: null, catalogs: [], names: new Map() },
    ...{ writesShared: false, unlogged: [], refreshed: [], isUnexplained: false },
  };
  found.writesShared = [...ended.tallies.values()].some(
    ({ database, file }) => database === SHARED && file !== catalog.sharedDependencies,
  );
  if (oid === null) return found;
  const database = await catalog.open(oid);
  noteRelations(found, ended, database);
  noteRows(found, ended, database);
  return { ...found, shape: shapeOf(ended.tallies.values(), database) };
}
