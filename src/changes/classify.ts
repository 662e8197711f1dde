import { type Catalog, type DatabaseCatalog, SHARED } from '../postgres/catalog/catalog';
import { PG_CLASS } from '../postgres/catalog/rows';
import { formatLsn } from '../postgres/lsn';
import { PAGE_SIZE } from '../postgres/wal/image';
import { toIso } from '../text/moment';
import { countLargeObjects, findLosses, findLostObjects, holdsUserRows, type Loss } from './losses';
import { namesOf } from './names';
import { catalogsWrittenBy, type Ended } from './open-transactions';
import { shapeOf } from './shape';
import type { Change, TableChange } from './types';

export const CAVEATS = {
  unexplored: 'Neither the backup nor the WAL tells which tables the database held.',
  unnamed: 'Neither the backup nor the WAL has a name for everything that it touched.',
  unknown: 'It removed files that the catalog does not know: that may be a drop, a truncation or a routine rewrite.',
  older: 'It may have begun before the backup, so it may have changed more rows than were counted.',
  unlogged: 'No recovery brings back the rows of an unlogged table.',
  tooEarly: 'No recovery reaches the moment before it: no backup had ended by then from which the WAL is unbroken.',
  interrupted: 'The drop was interrupted, but only after it had made the database unusable.',
};

/** Every undo makes a temporary table of this name. */
const UNDO_TABLE = 'pgtide_plan';

/** A change before it is filtered and summed up. */
export type RawChange = Omit<Change, 'kind' | 'rows' | 'bytes'> & { dropsDatabase: boolean };

/** Names what an ending transaction destroyed. The catalog must not yet have been told of that end. */
export async function classify(transaction: Ended, catalog: Catalog): Promise<RawChange[]> {
  const { xids, committed } = transaction;
  const { before, after } = catalog.databases.changesOf(xids);
  const deleted = before.find(({ oid }) => !after.some((row) => row.oid === oid));
  // A drop takes effect before its commit.
  const dropped =
    deleted && (committed || deleted.isInvalid) ? deleted.oid : committed ? transaction.droppedDatabase : null;
  if (dropped !== null) {
    const database = await catalog.open(dropped);
    const tables = database.classes.all().filter(holdsUserRows);
    const losses = tables.map((table): Loss => ({ kind: 'database-dropped', table, file: table.file }));
    const raw = describeLosses(transaction, catalog, dropped, database, losses);
    if (database.classes.find(PG_CLASS.oid).length === 0) raw.caveats.push(CAVEATS.unexplored);
    if (!committed) raw.caveats.push(CAVEATS.interrupted);
    return [{ ...raw, dropsDatabase: true }];
  }
  if (!committed) return [];

  const oids = new Set([...transaction.removed, ...transaction.tallies.values()].map(({ database }) => database));
  for (const oid of catalogsWrittenBy(transaction, catalog)) oids.add(oid);
  oids.delete(SHARED);
  const changes: RawChange[] = [];
  for (const oid of oids) {
    const database = await catalog.open(oid);
    const schemas = database.schemas.changesOf(xids);
    const kept = new Set(schemas.after.map((row) => row.oid));
    const gone = schemas.before.filter((row) => !kept.has(row.oid) && !/^pg_(toast_)?temp_/.test(row.name));
    const losses = findLosses(transaction, oid, database).map((loss): Loss => {
      const wentWithSchema = loss.kind === 'table-dropped' && gone.some((row) => row.oid === loss.table?.schema);
      return wentWithSchema ? { ...loss, kind: 'schema-dropped' } : loss;
    });
    const objects = findLostObjects(transaction, database);
    const largeObjects = countLargeObjects(transaction, oid, database);
    if (losses.length + gone.length + objects.length + largeObjects === 0) continue;
    const isUndo = database.classes
      .changesOf(xids)
      .written.some(({ name, persistence }) => name === UNDO_TABLE && persistence === 't');
    const droppedSchemas = gone.map(({ name }) => name);
    changes.push({
      ...describeLosses(transaction, catalog, oid, database, losses),
      droppedSchemas,
      objects,
      largeObjects,
      isUndo,
    });
  }
  return changes;
}

export function describeLosses(
  ended: Pick<Ended, 'xid' | 'time' | 'lsn' | 'mayBeOlder' | 'tallies'>,
  catalog: Catalog,
  oid: number,
  database: DatabaseCatalog,
  losses: Loss[],
): RawChange {
  const name = catalog.databases.find(oid)[0]?.name ?? null;
  const tables = losses.map((loss) => describeLoss(loss, database));
  const caveats = [
    (name === null || tables.some((table) => table.name === null || table.schema === null)) && CAVEATS.unnamed,
    losses.some(({ kind }) => kind === 'unknown') && CAVEATS.unknown,
    ended.mayBeOlder && losses.some(({ counted }) => counted) && CAVEATS.older,
    losses.some(({ table }) => table?.persistence === 'u') && CAVEATS.unlogged,
  ];
  return {
    xid: ended.xid,
    time: toIso(ended.time),
    lsn: formatLsn(ended.lsn),
    transactions: 1,
    lastTime: toIso(ended.time),
    xids: [[ended.xid, ended.xid]],
    shape: shapeOf(ended.tallies.values(), database),
    isUndo: false,
    database: name,
    databaseOid: oid,
    dropsDatabase: false,
    droppedSchemas: [],
    tables,
    objects: [],
    largeObjects: 0,
    caveats: caveats.filter((caveat) => caveat !== false),
  };
}

function describeLoss({ kind, table, file, counted, columns }: Loss, database: DatabaseCatalog): TableChange {
  const { parents, ...name } = namesOf(table, database);
  // A zero may only mean that the table was never analysed. A partitioned table's figures repeat its partitions'.
  const measured = table?.kind === 'r' ? table : null;
  const tableRows = measured && measured.rows > 0 ? Math.round(measured.rows) : null;
  const pages = measured?.pages ? measured.pages + (database.classes.find(measured.toast)[0]?.pages ?? 0) : null;
  const tableBytes = pages && pages * PAGE_SIZE;
  return {
    kind,
    ...name,
    file,
    parents,
    ...(columns && { columns }),
    rows: counted ?? tableRows,
    tableRows,
    tableBytes,
  };
}
