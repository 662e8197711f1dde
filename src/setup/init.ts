import { join } from 'node:path';
import { escapeLiteral } from 'pg';
import { installAgent, readAgentSettings } from '../archive/agent/install';
import { agentSettings } from '../archive/agent-settings';
import { listLocalWal, storeHistories } from '../archive/local-wal';
import { describeLostVariables } from '../archive/lost-variables';
import { ARCHIVE_SETTINGS, type ArchiveSettings } from '../archive/settings';
import { connectLive } from '../cluster/connect';
import { type Context, pgdataOf } from '../cluster/context';
import { startCluster, startServer, stopCluster } from '../cluster/start-stop';
import { requireNoRecovery } from '../cluster/unfinished-recovery';
import { redact } from '../config/secrets';
import { endpointOf } from '../config/stores';
import type { ClusterConfig } from '../config/types';
import { isPgtideError, messageOf, PgtideError } from '../errors';
import { Patroni, PATRONI_TIMEOUT_MS } from '../patroni/patroni';
import { chooseBinaries } from '../postgres/binaries';
import { type Connection, withConnection } from '../postgres/connection';
import { readControl } from '../postgres/control';
import { environmentOf } from '../postgres/environment';
import { debianCluster, readLaunch } from '../postgres/launch';
import { findPostmaster } from '../postgres/server';
import type { WalFormat } from '../postgres/wal/types';
import { createRepository } from '../repository/repository';
import { openStorage } from '../repository/storage/open';
import type { Store } from '../repository/store';
import { pollUntil } from '../system/async';
import { ownUserName } from '../system/user';
import { attendOnce, changeGroupSettings, requireLeader, settingsOverruled } from './patroni';
import { archivesElsewhere, type Coexistence, planSettings } from './plan-settings';
import { discoverService } from './service-commands';

/** What `init` learns of a cluster, for the configuration. */
export interface Discovery {
  major: number;
  systemId: string;
  /** A backup host may lack them. */
  bin?: string;
  user?: string;
  service: ClusterConfig['service'];
  /** Its version and name in Debian's tools. */
  debian: string[] | null;
}

const NEEDS_RESTART = ['archive_mode', 'wal_level'];

/** `archive_command` shows as "(disabled)" while archiving is off, but its reset value is the real one. */
async function configuredSettings(connection: Connection): Promise<ArchiveSettings> {
  const sql = 'SELECT name, reset_val FROM pg_settings WHERE name = ANY($1)';
  const rows = await connection.rows<{ name: string; reset_val: string }>(sql, [ARCHIVE_SETTINGS]);
  return Object.fromEntries(rows.map(({ name, reset_val }) => [name, reset_val]));
}

/**
 * A WAL agent that archives to this place shows that a repository was there. If none is now, its disk is most likely not
 * mounted, and a new one would hide it. `formerly` is the data directory that the configuration named so far.
 */
export async function requireRepositoryKept({ cluster }: Context, { formerly }: { formerly?: string }): Promise<void> {
  const { name, repository } = cluster;
  const folders = [pgdataOf(cluster), ...(formerly ? [formerly] : [])];
  const agents = await Promise.all(folders.map((pgdata) => readAgentSettings(pgdata).catch(() => null)));
  const wasThere = agents.some(
    (agent) =>
      agent?.cluster === name &&
      agent.repository.place === repository.place &&
      endpointOf(agent.repository) === endpointOf(repository),
  );
  const storage = openStorage(repository, name);
  if (!wasThere || !(await storage.isEmpty())) return;
  throw new PgtideError(
    'refused',
    `Cluster ${name} archives to ${storage.place}, and that repository is not there. No new one was made.`,
    'If it is on a disk of its own, mount that. If it is lost for good, run "pgtide init --new-repository", and take a backup.',
  );
}

/** Makes the repository, unless it is there. `successor` says that the backups of another system in it are this cluster's own past. */
export async function registerSystem(cluster: ClusterConfig, system: WalFormat, successor: boolean): Promise<Store> {
  const repository = await createRepository(cluster);
  const systems = await repository.systems();
  if (!successor && systems.length > 0 && !systems.some(({ systemId }) => systemId === system.systemId)) {
    throw new PgtideError(
      'refused',
      `${repository.storage.place} holds the backups of another cluster (system ${systems.at(-1)?.systemId}).`,
      'Give this one a name of its own with --cluster. If it replaces that one, as after pg_upgrade, pass --take-over.',
    );
  }
  return repository.register(system);
}

/**
 * Refuses what `init` should not do, then makes the repository and installs the agent. The server's settings are not
 * touched yet.
 */
export async function prepareArchiving(
  context: Context,
  options: Coexistence & { successor: boolean },
): Promise<Discovery> {
  const { cluster, job } = context;
  const pgdata = pgdataOf(cluster);
  const { system, version } = await readControl(pgdata);
  await requireNoRecovery(context);
  const settings = await withConnection(connectLive(cluster), configuredSettings, job.signal);
  planSettings(settings, options);
  if (cluster.patroni && archivesElsewhere(settings)) await requireLeader(context);
  const launch = await readLaunch(pgdata);
  const bin = await chooseBinaries(system.major, cluster.bin, [launch.bin]);

  const store = await registerSystem(cluster, system, options.successor);
  await storeHistories(store, await listLocalWal(system, join(pgdata, version.walFolder)));
  await installAgent(pgdata, agentSettings(cluster, store, true));
  if (cluster.patroni) await attendOnce(context);
  const pid = (await findPostmaster(pgdata))?.pid ?? 0;
  const service = cluster.patroni ? undefined : (cluster.service ?? (await discoverService(pid, launch)));
  return {
    major: system.major,
    systemId: system.systemId,
    bin,
    user: ownUserName(),
    service,
    debian: debianCluster(launch.config.configFile),
  };
}

async function alterSystem(connection: Connection, changes: Record<string, string>): Promise<void> {
  const settings = Object.entries(changes).map(([name, value]) => `ALTER SYSTEM SET ${name} = ${escapeLiteral(value)}`);
  const statements = [...settings, 'SELECT pg_reload_conf()'];
  try {
    for (const statement of statements) await connection.rows(statement);
  } catch (error) {
    if (!isPgtideError(error, 'refused')) throw error;
    const script = statements.map((statement) => `  ${redact(statement)};`).join('\n');
    const restart = NEEDS_RESTART.some((name) => name in changes) ? ', restart the server' : '';
    throw new PgtideError(
      'refused',
      "This role may not change the server's settings.",
      `As a superuser, run these${restart}, and run "pgtide init" again:\n${script}`,
    );
  }
}

/** True once the server has the new command, and its files have what waits for a restart. */
async function hasLoaded(connection: Connection, changes: Record<string, string>): Promise<boolean> {
  const { archive_command: command } = await configuredSettings(connection);
  if (command !== (changes.archive_command ?? command)) return false;
  const waiting = NEEDS_RESTART.filter((name) => name in changes);
  const sql = '(SELECT count(*)::int FROM pg_settings WHERE name = ANY($1) AND pending_restart)';
  return (await connection.value<number>(sql, [waiting])) === waiting.length;
}

/** A server that cannot start in the clean environment gets its former one back: `init` must not leave it down. */
async function restart(context: Context): Promise<void> {
  const pgdata = pgdataOf(context.cluster);
  const launch = await readLaunch(pgdata);
  const bin = await chooseBinaries((await readControl(pgdata)).system.major, context.cluster.bin, [launch.bin]);
  const former = environmentOf((await findPostmaster(pgdata))?.pid ?? 0);
  await stopCluster(context);
  await startCluster(context, bin, launch).catch(async (error: unknown) => {
    if (Object.keys(former).length === 0) throw error;
    await startServer(pgdata, bin, launch, { job: context.job }, former).catch(() => Promise.reject(error as Error));
    throw new PgtideError(
      'failed',
      `${messageOf(error)}\nIt was then started directly, with the variables that it had before, and is running.`,
      (await describeLostVariables(pgdata, launch)) ??
        'Name the variables that it needs under "environment" in the configuration.',
    );
  });
}

/** Changes the settings, and restarts the server only if it must and may. Gives the names of those that changed. */
export async function applyArchiving(
  context: Context,
  options: Coexistence & { restart: boolean },
): Promise<{ changed: string[]; restarted: boolean; restartNeeded: boolean }> {
  const { cluster, job } = context;
  const connection = await connectLive(cluster);
  const { names, needed } = await connection.use(async () => {
    const present = await configuredSettings(connection);
    const changes = planSettings(present, options, !!cluster.patroni);
    const own = Object.keys(changes);
    const shared = cluster.patroni ? await changeGroupSettings(context, { ...present, ...changes }, options) : [];
    if (own.length > 0 && !cluster.patroni) await alterSystem(connection, changes);
    const timeoutMs = cluster.patroni ? PATRONI_TIMEOUT_MS : 10_000;
    const isLoaded = await pollUntil(() => hasLoaded(connection, changes), { timeoutMs, signal: job.signal });
    if (!isLoaded && cluster.patroni) throw settingsOverruled(own);
    return { names: [...new Set([...own, ...shared])], needed: NEEDS_RESTART.some((name) => name in changes) };
  }, job.signal);

  if (!needed || !options.restart) return { changed: names, restarted: false, restartNeeded: needed };
  job.progress({ doing: 'Restarting PostgreSQL' });
  await (cluster.patroni ? new Patroni(cluster).restart(job.signal) : restart(context));
  return { changed: names, restarted: true, restartNeeded: false };
}
