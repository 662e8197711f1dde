// `init` and `check` for a cluster on another host. They change nothing there, but for the slot.
import { awaitSegment } from '../archive/await-segment';
import { awaitStreamed } from '../archive/remote/await-streamed';
import { dropByHand, findSlot, requireMayStream } from '../archive/slots';
import { connectLive, connectReplication, remoteLogin, switchSegment } from '../cluster/connect';
import type { Context } from '../cluster/context';
import { openStore, type RemoteCluster } from '../cluster/open-store';
import { describeServer } from '../cluster/remote-server';
import type { ClusterConfig, RemoteConfig } from '../config/types';
import { isPgtideError, messageOf, refused } from '../errors';
import { findBinaries } from '../postgres/binaries';
import { type Connection, withConnection } from '../postgres/connection';
import { sqlStateOf } from '../postgres/replication/connection';
import { versionOf } from '../postgres/versions';
import { openStorage } from '../repository/storage/open';
import { getWal } from '../repository/wal';
import { succeeds } from '../system/async';
import { isWithin } from '../system/disk';
import { ownUserName } from '../system/user';
import { formatBytes, printable } from '../text/format';
import { type Discovery, registerSystem } from './init';
import { checkRights } from './rights';

const TIMEOUT_MS = 30_000;

export function addressOf(cluster: ClusterConfig): string {
  const { host, port } = remoteLogin(cluster);
  return printable(`${host}:${port}`);
}

/** Proves that the server lets this host replicate. */
export async function requireReplication(
  cluster: ClusterConfig,
  connection: Connection,
  { slot }: RemoteConfig,
): Promise<void> {
  const present = await connection.settings(['wal_level', 'max_wal_senders', 'max_replication_slots']);
  const changes = [
    ...(present.wal_level === 'minimal' ? ['wal_level = replica'] : []),
    // One for the WAL, and one for a backup.
    ...(Number(present.max_wal_senders) < 2 ? ['max_wal_senders = 10'] : []),
    ...(Number(present.max_replication_slots) < 1 ? ['max_replication_slots = 10'] : []),
  ];
  if (changes.length > 0)
    throw refused(
      "The server's settings do not allow replication.",
      `As a superuser, run these, and restart the server:${changes.map((change) => `\n  ALTER SYSTEM SET ${change};`).join('')}`,
    );
  await requireMayStream(connection, slot);
  const { role, address } = await connection.row<{ role: string; address: string | null }>(
    'SELECT quote_ident(current_user) AS role, inet_client_addr()::text AS address',
  );
  const replication = await connectReplication(cluster, 'pgtide check').catch((error: unknown) => {
    if (!isPgtideError(error) || sqlStateOf(error) !== '28000') throw error;
    const line = address ? `host replication ${role} ${address} md5` : `local replication ${role} md5`;
    throw refused(
      messageOf(error),
      `In pg_hba.conf, "all" does not cover replication. Add this line there, and run SELECT pg_reload_conf():\n  ${printable(line)}`,
    );
  });
  replication.close();
}

/** Each is a topic and a detail. */
export async function remoteWarnings(
  cluster: ClusterConfig,
  connection: Connection,
  { store, remote }: RemoteCluster,
): Promise<[string, string][]> {
  const { major } = store.system;
  const shown = await connection.settings(['max_slot_wal_keep_size', 'data_directory', 'config_file', 'hba_file']);
  const { max_slot_wal_keep_size: limit = '-1', data_directory: pgdata } = shown;
  const apart = [shown.config_file, shown.hba_file].filter((path) => pgdata && path && !isWithin(path, pgdata));
  const ours = remote.holdAtMost
    ? `"pgtide serve" drops it at ${formatBytes(remote.holdAtMost)}, but nothing limits it while this host is down`
    : 'nothing limits it';
  const remedy =
    major >= 13
      ? `Choose a limit that the disk has room for, such as:\n  ALTER SYSTEM SET max_slot_wal_keep_size = '20GB'; SELECT pg_reload_conf();`
      : `Watch that disk. If this host is lost, run:\n  ${dropByHand(remote.slot)};`;
  const warnings: [string, string | false][] = [
    [
      'slot',
      limit === '-1' &&
        `the slot keeps WAL on the server's disk until it is stored, and PostgreSQL stops if that disk fills. While streaming is stuck, ${ours}. ${remedy}`,
    ],
    [
      'configuration files',
      apart.length > 0 &&
        `the server cannot send ${printable(apart.join(' and '))}. A backup holds its settings, but a recovered server needs its pg_hba.conf from elsewhere`,
    ],
    [
      'binaries',
      !(await findBinaries(major, [cluster.bin])) &&
        `PostgreSQL ${major} is not on this host. Backups do without it, but restore, drill, rescue and undo need it`,
    ],
  ];
  return warnings.flatMap(([topic, detail]) => (detail ? [[topic, detail] as [string, string]] : []));
}

export async function streamedRoundTrip(
  context: Context,
  live: RemoteCluster,
  connection: Connection,
): Promise<string> {
  await awaitStreamed(context, live, TIMEOUT_MS);
  if (live.isStandby) return "the standby's WAL was streamed up to its present position";
  await connection.value('txid_current()');
  const name = await switchSegment(connection, live.store.system);
  await awaitSegment(context, live, name, TIMEOUT_MS);
  await getWal(live.store, name);
  return `segment ${name} was streamed, and was read back`;
}

/** Refuses what would not work, and then makes the repository. The first check makes the slot. */
export async function prepareRemote(
  { cluster, job }: Context,
  { remote, successor, mustExist }: { remote: RemoteConfig; successor: boolean; mustExist: boolean },
): Promise<Discovery> {
  const look = async (connection: Connection): Promise<Discovery> => {
    const { system } = await describeServer(connection);
    const version = versionOf(system.major);
    await checkRights(connection, version, true);
    await requireReplication(cluster, connection, remote);
    const storage = openStorage(cluster.repository, cluster.name);
    const slot = await findSlot(connection, version, remote.slot);
    // The slot shows that a repository was there. A new one would hide a disk that is not mounted.
    if (mustExist && slot && (await storage.isEmpty()))
      throw refused(
        `Cluster ${cluster.name} streams to ${storage.place}, and that repository is not there. No new one was made.`,
        'If it is on a disk of its own, mount that. If it is lost for good, add --new-repository, and take a backup.',
      );
    const isKnown = successor || (await succeeds(openStore(cluster, system.systemId)));
    if (slot && !isKnown)
      throw refused(
        `The server has a replication slot ${remote.slot} already, which may be that of another backup host.`,
        `Name another with --slot. Or, if it is left over, run: ${dropByHand(remote.slot)}`,
      );
    await registerSystem(cluster, system, successor);
    const bin = (await findBinaries(system.major, [cluster.bin])) ?? undefined;
    return {
      major: system.major,
      systemId: system.systemId,
      bin,
      user: ownUserName(),
      service: undefined,
      debian: null,
    };
  };
  return withConnection(connectLive(cluster), look, job.signal);
}
