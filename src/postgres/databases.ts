import type { Connection } from './connection';
import { decodeName } from './encoding';

export interface Database {
  oid: number;
  name: string;
  /** The name as the server knows it, which need not be UTF-8. */
  bytes: Buffer;
  /** A DROP DATABASE has begun on it. */
  isInvalid: boolean;
}

/** SQL for a name's bytes, neither converted nor checked. */
export function rawName(column: string): string {
  return `replace(${column}::text, chr(92), chr(92) || chr(92))::bytea`;
}

/** The databases that allow connections, by name. */
export async function listDatabases(connection: Connection): Promise<Database[]> {
  const rows = await connection.rows<Omit<Database, 'name'> & { encoding: number }>(
    `SELECT oid, ${rawName('datname')} AS bytes, encoding, datconnlimit = -2 AS "isInvalid"
     FROM pg_database WHERE datallowconn ORDER BY datname`,
  );
  return rows.map(({ encoding, ...row }) => ({ ...row, name: decodeName(row.bytes, encoding) }));
}
