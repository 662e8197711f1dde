// What the running server has today, as far as an undo's plan depends on it.
import { connectLive } from '../cluster/connect';
import type { ClusterConfig } from '../config/types';
import { isPgtideError, PgtideError, refused } from '../errors';
import { type Connection, withConnection } from '../postgres/connection';
import { printable } from '../text/format';
import type { Past } from './past-file';
import { type Constraints, readConstraints } from './rows/constraints';
import { type Layout, readLayouts } from './rows/layout';
import { partsOf, type TypesToday } from './rows/type-parts';
import { readLargeObjects, readObjects, type SchemaObject } from './schema/objects';
import { qualified } from './sql';

export interface Tables extends Constraints {
  layouts: Layout[];
  /** The OID of each table that an earlier undo has made again, by the one that it had before. */
  successors: Record<number, number>;
}

export interface Present extends Tables, TypesToday {
  objects: SchemaObject[];
  defaultGrantees: string[];
}

const FITNESS = `SELECT rolsuper AS "isSuperuser", rolname AS role, pg_is_in_recovery() AS "isStandby" FROM pg_roles WHERE rolname = current_user`;

/** Tries the configured login, and then the local socket as the user who runs PostgreSQL. */
async function superuserLogin(cluster: ClusterConfig): Promise<ClusterConfig> {
  const ask = (login: ClusterConfig): Promise<{ isSuperuser: boolean; role: string; isStandby: boolean }> =>
    withConnection(connectLive(login), (connection) => connection.row(FITNESS));
  const { isSuperuser, role, isStandby } = await ask(cluster);
  if (isStandby) throw refused('The server is a standby, and takes no writes.', 'Run the undo on the primary.');
  if (isSuperuser) return cluster;
  const local = { ...cluster, url: undefined, password: undefined };
  const other = cluster.remote
    ? null
    : await ask(local).catch((error: unknown) => (isPgtideError(error) ? null : Promise.reject(error as Error)));
  if (other?.isSuperuser) return local;
  throw refused(
    `An undo needs a superuser, to keep triggers from firing, and the role ${role} is none.`,
    cluster.remote
      ? 'Put a superuser into "url" in the configuration.'
      : 'Let the system user who runs PostgreSQL log in through the local socket, or put a superuser into "url" in the configuration.',
  );
}

export async function requireSuperuser(cluster: ClusterConfig): Promise<void> {
  await superuserLogin(cluster);
}

/** Gives a function that connects to a database of the running server as a superuser. */
export async function openDatabase(
  cluster: ClusterConfig,
  oid: number,
): Promise<{ name: string; connect: () => Promise<Connection> }> {
  const login = await superuserLogin(cluster);
  const name = await withConnection(connectLive(login), (connection) =>
    connection.value<string | null>('(SELECT datname FROM pg_database WHERE oid = $1)', [oid]),
  );
  if (name === null) throw refused('The database has been dropped since.', '"pgtide rescue" gets a database back.');
  return { name, connect: () => connectLive(login, name) };
}

export async function requireNoSchema(cluster: ClusterConfig, database: number, schema: string): Promise<void> {
  if (Buffer.byteLength(schema) > 63 || schema === '')
    throw new PgtideError('usage', 'The name of a schema has 1 to 63 bytes.');
  const exists = 'EXISTS (SELECT FROM pg_namespace WHERE nspname = $1)';
  if (
    await withConnection((await openDatabase(cluster, database)).connect(), (live) =>
      live.value<boolean>(exists, [schema]),
    )
  )
    throw refused(`Schema ${printable(schema)} exists already.`, 'Drop it, or give --into another name.');
}

/** `restored` are the tables that earlier undos have made again. */
export async function readTables(connection: Connection, past: Past, restored: number[]): Promise<Tables> {
  const successors: Tables['successors'] = {};
  for (const { oid, after } of past.tables) {
    const successor =
      after &&
      restored.includes(oid) &&
      (await connection.value<number | null>('to_regclass($1)::oid', [qualified(after)]));
    if (successor) successors[oid] = successor;
  }
  const written = await readLayouts(
    connection,
    past.major,
    past.tables.map(({ oid }) => successors[oid] ?? oid),
  );
  const families = [...written, ...past.tables.flatMap(({ before }) => before ?? [])].flatMap(({ oid, ancestors }) => [
    oid,
    ...ancestors,
  ]);
  const constraints = await readConstraints(connection, past.major, [...new Set(families)]);
  const altered = Object.values(past.differences).flatMap(({ before, after }) =>
    [before, after].flatMap((object) => object ?? []),
  );
  const keys = [...constraints.foreignKeys, ...altered.flatMap(({ detail }) => detail?.foreignKey ?? [])];
  const related = [
    ...keys.flatMap(({ child, parent }) => [child, parent]),
    ...altered.flatMap(({ relation, detail }) => [relation ?? 0, detail?.parent ?? 0]),
  ];
  return {
    ...constraints,
    successors,
    layouts: await readLayouts(connection, past.major, [...new Set([...families, ...related])]),
  };
}

export async function readPresent(connection: Connection, past: Past, restored: number[]): Promise<Present> {
  const keys = Object.keys(past.differences);
  const largeObjects = [...new Set(keys.flatMap((key) => /^large-object\/(\d+)/.exec(key)?.[1] ?? []))];
  const changesSchema = keys.some((key) => !key.startsWith('large-object/')) || Object.keys(past.sequences).length > 0;
  const used = past.tables.flatMap(({ before }) => before?.columns.map(({ typeOid }) => typeOid) ?? []);
  return {
    ...(await readTables(connection, past, restored)),
    objects: [
      ...(changesSchema ? await readObjects(connection, past.major) : []),
      ...(await readLargeObjects(connection, `l.oid = ANY ('{${largeObjects.join()}}')`)),
    ],
    types: await connection.value('ARRAY(SELECT oid FROM pg_type WHERE oid = ANY ($1))', [[...new Set(used)]]),
    typeParts: await connection.value(partsOf('SELECT unnest($1::oid[])'), [[...new Set(used)]]),
    defaultGrantees: await connection.value(
      `ARRAY(SELECT DISTINCT grantee::regrole::text FROM pg_default_acl, aclexplode(NULLIF(defaclacl, '{}'))
             WHERE defaclrole = quote_ident(current_user)::regrole AND grantee NOT IN (0, defaclrole))`,
    ),
  };
}
