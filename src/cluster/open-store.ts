import { join } from 'node:path';
import type { ClusterConfig, RemoteConfig } from '../config/types';
import { refused } from '../errors';
import { withConnection } from '../postgres/connection';
import { type Control, findControl, readControl } from '../postgres/control';
import type { Lsn } from '../postgres/lsn';
import { keepOpen, reopen } from '../repository/reopen';
import { lookIntoRepository, type Repository } from '../repository/repository';
import type { Store } from '../repository/store';
import { connectLive } from './connect';
import { type Context, pgdataOf } from './context';
import { describeServer, type RemoteServer } from './remote-server';

interface OpenOptions {
  /** The system of a remote server that has just answered. */
  own?: string;
  /** How long ago this process may have opened it, for that to serve again. */
  reuseMs?: number;
}

/** Long enough for the steps of a small job. */
const REUSE_MS = 60_000;

/** The database system asked for; else the cluster's own, if it is registered; else the newest. */
export async function openStore(
  cluster: ClusterConfig,
  systemId?: string,
  { own, reuseMs = REUSE_MS }: OpenOptions = {},
): Promise<Store> {
  const local = cluster.pgdata ? await findControl(cluster.pgdata).catch(() => null) : null;
  const wanted = systemId ?? local?.system.systemId ?? own;
  const open = async (repository: Repository): Promise<Store> => {
    const store = await chooseSystem(repository, wanted, systemId);
    await keepOpen(cluster, store);
    return store;
  };
  return (wanted && reopen(cluster, wanted, reuseMs)) || lookIntoRepository(cluster, open, wanted);
}

async function chooseSystem(repository: Repository, wanted?: string, systemId?: string): Promise<Store> {
  const systems = await repository.systems();
  const found = systems.find((system) => system.systemId === wanted);
  const system = systemId === undefined ? (found ?? systems.at(-1)) : found;
  if (system)
    return repository.store({ major: system.major, systemId: system.systemId, segmentSize: system.segmentSize });
  const known = systems.map((other) => `${other.systemId} (PostgreSQL ${other.major})`).join(', ');
  throw refused(
    `${repository.storage.place} holds no database system${systemId ? ` ${systemId}` : ''}.`,
    known ? `It holds ${known}.` : 'Run "pgtide init".',
  );
}

interface Registered {
  /** The cluster's own place in the repository. */
  store: Store;
  /** See `homeOf`. */
  home: string;
  /** Where the WAL of its last checkpoint begins. */
  redo: Lsn;
}

/** A sound data directory on this host. */
export interface LocalCluster extends Registered {
  remote?: undefined;
  pgdata: string;
  control: Control;
  walFolder: string;
}

/** A server on another host, which has just answered. */
export interface RemoteCluster extends Registered, Pick<RemoteServer, 'catalogVersion' | 'isStandby'> {
  remote: RemoteConfig;
}

export type LiveCluster = LocalCluster | RemoteCluster;

function requireSameSystem(holder: string, systemId: string, { system, storage }: Store): void {
  if (system.systemId === systemId) return;
  throw refused(
    `${holder} holds database system ${systemId}, but ${storage.place} belongs to ${system.systemId}.`,
    'If the cluster was upgraded or made anew, run "pgtide init" again. The older backups stay.',
  );
}

export async function openLocalCluster(cluster: ClusterConfig, options?: OpenOptions): Promise<LocalCluster> {
  const pgdata = pgdataOf(cluster);
  const control = await readControl(pgdata);
  const store = await openStore(cluster, undefined, options);
  requireSameSystem(pgdata, control.system.systemId, store);
  return {
    pgdata,
    home: pgdata,
    redo: control.redo,
    control,
    store,
    walFolder: join(pgdata, control.version.walFolder),
  };
}

export async function openRemoteCluster({ cluster, job }: Context, remote: RemoteConfig): Promise<RemoteCluster> {
  const { system, ...server } = await withConnection(connectLive(cluster), describeServer, job.signal);
  const store = await openStore(cluster, undefined, { own: system.systemId });
  requireSameSystem(`The server of cluster ${cluster.name}`, system.systemId, store);
  return { ...server, remote, home: remote.folder, store };
}

export function openLiveCluster(context: Context): Promise<LiveCluster> {
  const { cluster } = context;
  return cluster.remote ? openRemoteCluster(context, cluster.remote) : openLocalCluster(cluster);
}

/** Where the WAL lies that the repository may lack, as far as this host can read it. */
export function ownWalFolders(live: LiveCluster): string[] {
  return live.remote ? [] : [live.walFolder];
}
