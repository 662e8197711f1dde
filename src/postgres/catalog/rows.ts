import { decodeName } from '../encoding';
import { columnsAt } from './page';

/** OIDs below this one belong to PostgreSQL itself. */
export const FIRST_USER_OID = 16_384;

/** How to read the rows of one system catalog. Only leading columns of fixed width are needed. */
export interface CatalogTable<Row> {
  oid: number;
  parse: (tuple: Buffer, major: number, encoding?: number) => Row;
  /** What a row can be looked up by. */
  keys: (row: Row) => number[];
  /** Only its changes are asked for. So a large one is not read from the backup, and the WAL's page images serve. */
  changesOnly?: boolean;
}

export interface NamedRow {
  oid: number;
  name: string;
}

export interface DatabaseRow extends NamedRow {
  /** A DROP DATABASE has begun on it. */
  isInvalid: boolean;
  encoding: number;
}

export interface ClassRow extends NamedRow {
  schema: number;
  /** Zero for a relation without storage, and for one whose file `pg_filenode.map` names. */
  file: number;
  /** Zero for the database's own. */
  tablespace: number;
  /** As of the last VACUUM or ANALYZE. */
  pages: number;
  rows: number;
  toast: number;
  persistence: string;
  kind: string;
}

export interface InheritsRow {
  child: number;
  parent: number;
}

export interface IndexRow {
  index: number;
  table: number;
}

export interface ColumnRow {
  table: number;
  number: number;
  name: string;
  /** Zero for a column that has been dropped. */
  type: number;
  modifier: number;
}

export interface FunctionRow extends NamedRow {
  schema: number;
}

export interface RuleRow extends NamedRow {
  table: number;
}

/** The OID is the first column from 12 on, and ends the header before; either way the name follows it. */
function nameAt(tuple: Buffer, major: number): number {
  return columnsAt(tuple) + (major >= 12 ? 4 : 0);
}

function readName(tuple: Buffer, at: number, encoding?: number): string {
  const field = tuple.subarray(at, at + 64);
  const end = field.indexOf(0);
  return decodeName(end < 0 ? field : field.subarray(0, end), encoding);
}

function named(tuple: Buffer, major: number, encoding?: number): NamedRow {
  const at = nameAt(tuple, major);
  return { oid: tuple.readUInt32LE(at - 4), name: readName(tuple, at, encoding) };
}

function afterName(tuple: Buffer, major: number): number {
  return tuple.readUInt32LE(nameAt(tuple, major) + 64);
}

/** Takes the columns of a `pg_database` row. DROP DATABASE begins by setting `datconnlimit` to -2. */
export function isInvalidDatabase(columns: Buffer, major: number): boolean {
  return columns.readInt32LE(major >= 15 ? 80 : major >= 12 ? 208 : 204) === -2;
}

/** The key under which `pg_class` rows are found by file, not by OID. */
export function fileKey(file: number): number {
  return -file;
}

export const PG_DATABASE: CatalogTable<DatabaseRow> = {
  oid: 1262,
  parse(tuple, major) {
    const encoding = tuple.readInt32LE(nameAt(tuple, major) + 68);
    const isInvalid = isInvalidDatabase(tuple.subarray(columnsAt(tuple)), major);
    return { ...named(tuple, major, encoding), isInvalid, encoding };
  },
  keys: ({ oid }) => [oid],
};

export const PG_NAMESPACE: CatalogTable<NamedRow> = { oid: 2615, parse: named, keys: ({ oid }) => [oid] };

export const PG_INHERITS: CatalogTable<InheritsRow> = {
  oid: 2611,
  parse: (tuple) => ({ child: tuple.readUInt32LE(columnsAt(tuple)), parent: tuple.readUInt32LE(columnsAt(tuple) + 4) }),
  keys: ({ child }) => [child],
};

export const PG_INDEX: CatalogTable<IndexRow> = {
  oid: 2610,
  parse: (tuple) => ({ index: tuple.readUInt32LE(columnsAt(tuple)), table: tuple.readUInt32LE(columnsAt(tuple) + 4) }),
  keys: ({ table }) => [table],
};

export const PG_ATTRIBUTE: CatalogTable<ColumnRow> = {
  oid: 1249,
  parse(tuple, major, encoding) {
    const at = columnsAt(tuple);
    return {
      table: tuple.readUInt32LE(at),
      name: readName(tuple, at + 4, encoding),
      type: tuple.readUInt32LE(at + 68),
      number: tuple.readInt16LE(at + (major >= 16 ? 74 : 78)),
      modifier: tuple.readInt32LE(at + (major >= 18 ? 76 : major >= 16 ? 80 : 88)),
    };
  },
  keys: () => [],
  changesOnly: true,
};

export const PG_PROC: CatalogTable<FunctionRow> = {
  oid: 1255,
  parse: (tuple, major, encoding) => ({ ...named(tuple, major, encoding), schema: afterName(tuple, major) }),
  keys: () => [],
  changesOnly: true,
};

export const PG_REWRITE: CatalogTable<RuleRow> = {
  oid: 2618,
  parse: (tuple, major, encoding) => ({ ...named(tuple, major, encoding), table: afterName(tuple, major) }),
  keys: () => [],
  changesOnly: true,
};

/** The catalogs that hold large objects: their pages with the index on them, and their owners. */
export const LARGE_OBJECTS = { pages: 2613, index: 2683, owners: 2995 };

export const PG_CLASS: CatalogTable<ClassRow> = {
  oid: 1259,
  parse(tuple, major, encoding) {
    const at = nameAt(tuple, major);
    const toastAt = at + (major >= 18 ? 108 : 104);
    return {
      ...named(tuple, major, encoding),
      schema: afterName(tuple, major),
      file: tuple.readUInt32LE(at + 84),
      tablespace: tuple.readUInt32LE(at + 88),
      pages: tuple.readUInt32LE(at + 92),
      rows: tuple.readFloatLE(at + 96),
      toast: tuple.readUInt32LE(toastAt),
      persistence: String.fromCharCode(tuple.readUInt8(toastAt + 6)),
      kind: String.fromCharCode(tuple.readUInt8(toastAt + 7)),
    };
  },
  keys: ({ oid, file }) => (file === 0 ? [oid] : [oid, fileKey(file)]),
};

/** Reads `pg_filenode.map`: the files of those catalogs that `pg_class` cannot name, by their OID. */
export function parseFileMap(bytes: Buffer): Map<number, number> {
  const files = new Map<number, number>();
  const end = bytes.length < 8 ? 0 : Math.min(8 + 8 * bytes.readUInt32LE(4), bytes.length - 8);
  for (let at = 8; at < end; at += 8) files.set(bytes.readUInt32LE(at), bytes.readUInt32LE(at + 4));
  return files;
}
