import type { ClientConfig } from 'pg';
import { readSecret } from '../config/secrets';
import type { ClusterConfig } from '../config/types';
import { PgtideError } from '../errors';
import { readPatroniFile } from '../patroni/file';
import { Connection, SERVER_NOW } from '../postgres/connection';
import { attemptsFor, firstToConnect, type Login, parseLogin } from '../postgres/libpq';
import { type Lsn, parseLsn, segmentName, segmentOf, timelineOfName } from '../postgres/lsn';
import { Replication } from '../postgres/replication/connection';
import { findPostmaster, type Postmaster } from '../postgres/server';
import { versionOf } from '../postgres/versions';
import { withoutPageHeader } from '../postgres/wal/header';
import type { WalFormat } from '../postgres/wal/types';
import { pollUntil } from '../system/async';
import { ownUserName } from '../system/user';
import type { Moment } from '../text/moment';
import { pgdataOf } from './context';

function clientConfig(cluster: ClusterConfig, postmaster: Postmaster, database?: string): ClientConfig {
  const password = cluster.password === undefined ? undefined : readSecret(cluster.password);
  if (cluster.url === undefined) {
    const { PGHOST, PGUSER, PGDATABASE } = process.env;
    return {
      host: postmaster.socketDir || PGHOST || 'localhost',
      port: postmaster.port,
      user: PGUSER ?? ownUserName() ?? 'postgres',
      database: database ?? PGDATABASE ?? 'postgres',
      password,
    };
  }
  // The driver lets a URL overrule every other option, so they go into the URL.
  const [base = '', query] = readSecret(cluster.url).split(/\?(.*)/s);
  const parameters = new URLSearchParams(query);
  parameters.set('uselibpqcompat', 'true');
  if (password !== undefined) parameters.set('password', password);
  const path = database ?? (/\/\/[^/]*\/./.test(base) ? undefined : (process.env.PGDATABASE ?? 'postgres'));
  const url = path === undefined ? base : base.replace(/(\/\/[^/]*).*/, (_, host) => `${host}/${encodeURI(path)}`);
  return { connectionString: `${url}?${parameters.toString()}` };
}

/** A member is reached as its Patroni reaches it. */
function memberLogin(
  file: string,
  password: ClusterConfig['password'],
  { socketDir, port }: Postmaster,
  dbname = 'postgres',
): Login {
  const { host = socketDir || 'localhost', superuser } = readPatroniFile(file);
  return {
    ...parseLogin('postgres://localhost'),
    host,
    port: String(port),
    dbname,
    ...superuser,
    ...(password !== undefined && { password: readSecret(password) }),
  };
}

export function remoteLogin({ url = '', password }: ClusterConfig): Login {
  return { ...parseLogin(readSecret(url)), ...(password !== undefined && { password: readSecret(password) }) };
}

function connectAs(login: Login): Promise<Connection> {
  return firstToConnect(attemptsFor(login, false), (config) => Connection.open(config));
}

/** The server knows the connection by `name`. */
export function connectReplication(cluster: ClusterConfig, name: string): Promise<Replication> {
  return firstToConnect(attemptsFor(remoteLogin(cluster), true), (config) =>
    Replication.open(config, name, cluster.monitor.stalledAfter),
  );
}

/** Connects. On this host, it proves that the server that answers is the one in the data directory, not its standby or a copy. */
export async function connectLive(cluster: ClusterConfig, database?: string): Promise<Connection> {
  if (cluster.remote) {
    const login = { ...remoteLogin(cluster), ...(database !== undefined && { dbname: database }) };
    return connectAs(login);
  }
  const pgdata = pgdataOf(cluster);
  const postmaster = await findPostmaster(pgdata);
  if (!postmaster) throw new PgtideError('unavailable', `No server is running in ${pgdata}.`, 'Start PostgreSQL.');
  const connection = await (cluster.patroni && cluster.url === undefined
    ? connectAs(memberLogin(cluster.patroni.file, cluster.password, postmaster, database))
    : Connection.open(clientConfig(cluster, postmaster, database)));
  const answered = await connection
    .row<{ pid: number; port: number; started: number }>(
      `SELECT pg_backend_pid() AS pid, current_setting('port')::int AS port,
            extract(epoch FROM pg_postmaster_start_time())::float8 AS started`,
    )
    .catch(async (error: unknown) => {
      await connection.close();
      throw error;
    });
  if (answered.port === postmaster.port && Math.abs(answered.started - postmaster.startedAt) < 600) return connection;
  await connection.close();
  throw new PgtideError(
    'config',
    `The "url" of cluster ${cluster.name} leads to another server than the one in ${pgdata}.`,
    `Point it at port ${postmaster.port} of this host, with no pooler in between.`,
  );
}

/** Where a primary stands. `at` is read first, so every synchronous commit by then lies before `flushed`. */
export async function primaryPosition(
  connection: Connection,
  { major }: WalFormat,
): Promise<{ at: Moment; flushed: Lsn; timeline: number } | null> {
  const version = versionOf(major);
  const { at, standby } = await connection.row<{ at: Moment; standby: boolean }>(
    `SELECT ${SERVER_NOW} AS at, pg_is_in_recovery() AS standby`,
  );
  if (standby) return null;
  const { lsn, file } = await connection.row<{ lsn: string; file: string }>(
    `SELECT ${version.sql.flushLsn}::text AS lsn, ${version.sql.walFile} AS file`,
  );
  return { at, flushed: parseLsn(lsn), timeline: timelineOfName(file) };
}

/** As `primaryPosition`, for asynchronous commits too. The WAL writer flushes those within three of its rounds. */
export async function flushedPosition(connection: Connection, system: WalFormat): ReturnType<typeof primaryPosition> {
  const position = await primaryPosition(connection, system);
  if (!position) return null;
  const { sql } = versionOf(system.major);
  const { inserted, delay } = await connection.row<{ inserted: string; delay: number }>(
    `SELECT ${sql.insertLsn}::text AS inserted, setting::int AS delay FROM pg_settings WHERE name = 'wal_writer_delay'`,
  );
  const isFlushed = async (): Promise<boolean> => {
    position.flushed = parseLsn(await connection.value<string>(`${sql.flushLsn}::text`));
    return position.flushed >= withoutPageHeader(parseLsn(inserted), system.segmentSize);
  };
  await pollUntil(isFlushed, { timeoutMs: 3 * delay });
  return position;
}

/** Has a primary close its open segment, and names the last closed one. An empty segment stays open. */
export async function switchSegment(connection: Connection, system: WalFormat): Promise<string> {
  const version = versionOf(system.major);
  const end = parseLsn(await connection.value<string>(`${version.sql.switchWal}::text`));
  const timeline = timelineOfName(await connection.value<string>(version.sql.walFile));
  return segmentName(timeline, segmentOf(end - 1n, system.segmentSize), system.segmentSize);
}
