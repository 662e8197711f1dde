// Where a dump can be loaded, and how that server is reached.
import { dirname } from 'node:path';
import { connectLive, remoteLogin } from '../cluster/connect';
import type { ClusterConfig } from '../config/types';
import { withConnection } from '../postgres/connection';
import { findPostmaster } from '../postgres/server';
import type { Journal } from '../restore/journal';
import { connectLocked } from '../restore/replay/connect';
import { ownUserName } from '../system/user';
import { qualified } from '../undo/sql';
import type { DumpContents } from './contents';

export interface Destination {
  /** Whether the running server lacks the database, lacks what was dumped, or has some of it. */
  state: 'no-database' | 'free' | 'taken' | 'unknown';
  /** The flags that lead a client program to that server; none if it does not run. */
  flags: string[];
  /** The system user who may log in there, and the folder of the client programs. */
  user: string | null;
  bin: string;
  /** What `CREATE DATABASE` needs after the name, to make it as it was. */
  options: string;
}

const OPTIONS = `SELECT concat(format('TEMPLATE template0 OWNER %s ENCODING %L LC_COLLATE %L LC_CTYPE %L', datdba::regrole, pg_encoding_to_char(encoding), datcollate, datctype),
    ' LOCALE_PROVIDER ' || CASE j ->> 'datlocprovider' WHEN 'c' THEN 'libc' WHEN 'i' THEN 'icu ICU_LOCALE ' WHEN 'b' THEN 'builtin BUILTIN_LOCALE ' END,
    quote_literal(coalesce(j ->> 'datlocale', j ->> 'daticulocale'))) AS options, session_user AS role
  FROM pg_database d, to_jsonb(d) j WHERE datname = current_database()`;

async function stateOf(
  cluster: ClusterConfig,
  { database, named, schemas, family }: DumpContents,
): Promise<Destination['state']> {
  const exists = 'EXISTS (SELECT FROM pg_database WHERE datname = $1)';
  if (!(await withConnection(connectLive(cluster), (live) => live.value<boolean>(exists, [database]))))
    return 'no-database';
  const isWhole = named.length + schemas.length === 0;
  const isTaken = `EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = ANY ($1) OR ($3 AND nspname !~ '^pg_|^information_schema$')
    OR concat('"', replace(nspname, '"', '""'), '"."', replace(relname, '"', '""'), '"') = ANY ($2))`;
  const values = [schemas, family.map(qualified), isWhole];
  return (await withConnection(connectLive(cluster, database), (live) => live.value<boolean>(isTaken, values)))
    ? 'taken'
    : 'free';
}

/** `program` is the `pg_dump` that is used. */
export async function findDestination(
  cluster: ClusterConfig,
  journal: Journal,
  contents: DumpContents,
  program: string,
): Promise<Destination> {
  const { options, role } = await withConnection(connectLocked(journal, contents.database), (copy) =>
    copy.row<{ options: string; role: string }>(OPTIONS),
  );
  const postmaster = cluster.pgdata ? await findPostmaster(cluster.pgdata) : null;
  const login = cluster.remote
    ? remoteLogin(cluster)
    : postmaster && { host: postmaster.socketDir || 'localhost', port: String(postmaster.port) };
  return {
    state: login ? await stateOf(cluster, contents).catch(() => 'unknown' as const) : 'unknown',
    flags: login ? ['-h', login.host, '-p', login.port, '-U', role] : [],
    user: postmaster ? (ownUserName() ?? null) : null,
    bin: dirname(program),
    options,
  };
}
