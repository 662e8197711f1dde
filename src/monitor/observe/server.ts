import { existsSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { lastPushError } from '../../archive/agent/install';
import { waitingFiles, waitingSince } from '../../archive/backlog';
import { ARCHIVE_SETTINGS, archivingFault } from '../../archive/settings';
import { findSlot } from '../../archive/slots';
import { connectLive, primaryPosition } from '../../cluster/connect';
import { ownFolder } from '../../cluster/context';
import { describeServer } from '../../cluster/remote-server';
import { unfinishedRecovery } from '../../cluster/unfinished-recovery';
import type { ClusterConfig, RemoteConfig } from '../../config/types';
import type { Frontier } from '../../history/spans-and-gaps';
import { type Connection, withConnection } from '../../postgres/connection';
import { readControl } from '../../postgres/control';
import { isSegmentName, parseSegmentName, segmentName, segmentOf } from '../../postgres/lsn';
import { findPostmaster } from '../../postgres/server';
import { versionOf } from '../../postgres/versions';
import { diskOf } from '../../system/disk';
import { lockHolder } from '../../system/lock';
import { type Moment, toIso } from '../../text/moment';

/** The WAL that PostgreSQL has finished and not yet archived. */
export interface Backlog {
  files: number;
  bytes: number;
  /** When the first in line began to wait. */
  since: string | null;
  /** On the disk that holds the WAL. */
  freeBytes: number;
  lastError: { at: string; text: string } | null;
}

export interface RunningServer {
  state: 'primary' | 'standby';
  systemId: string;
  startedAt: string;
  /** Why its settings do not send WAL to pgtide. */
  fault: string | null;
  /** Null for a remote server, and for a standby that leaves archiving to its primary. */
  backlog: Backlog | null;
  position: { at: Moment; frontier: Frontier } | null;
  /** When the backup that holds the cluster took it. */
  backupSince: string | null;
}

export type ServerView = RunningServer | { state: 'recovering' } | { state: 'unreachable'; problem: string };

async function readBacklog(pgdata: string, walFolder: string, waiting: string[], size: number): Promise<Backlog> {
  const segments = waiting.filter(isSegmentName);
  // History files go first, wherever they sort.
  const firsts = [waiting[0], segments[0]].filter((name) => name !== undefined);
  const times = (await Promise.all(firsts.map((name) => waitingSince(walFolder, name)))).filter((at) => at !== null);
  return {
    files: waiting.length,
    bytes: segments.length * size,
    since: times.length > 0 ? toIso(Math.round(Math.min(...times) * 1000)) : null,
    freeBytes: (await diskOf(walFolder)).freeBytes,
    lastError: await lastPushError(pgdata),
  };
}

async function backupSince(home: string): Promise<string | null> {
  const lock = ownFolder(home, 'locks', 'backup');
  return (await lockHolder(lock)) === null ? null : toIso(Math.round((await stat(lock)).mtimeMs * 1000));
}

/** Throws if the server cannot be asked. */
export async function observeServer(cluster: ClusterConfig, pgdata: string, signal: AbortSignal): Promise<ServerView> {
  if (await unfinishedRecovery(pgdata)) return { state: 'recovering' };
  const control = await readControl(pgdata);
  const { systemId, segmentSize } = control.system;
  const connection = await connectLive(cluster);
  const { settings, position } = await connection.use(async () => {
    signal.throwIfAborted();
    return {
      settings: await connection.settings(ARCHIVE_SETTINGS),
      position: await primaryPosition(connection, control.system),
    };
  }, signal);

  // Read after the position, so that a segment which closes in between is not taken for archived.
  const walFolder = join(pgdata, control.version.walFolder);
  const waiting = await waitingFiles(walFolder);
  const frontierOf = ({ timeline, flushed }: NonNullable<typeof position>): Frontier => {
    const held = waiting.filter(isSegmentName).map((name) => parseSegmentName(name, segmentSize).segment);
    const open = segmentOf(flushed, segmentSize);
    const last = segmentOf(flushed - 1n, segmentSize);
    // The last segment gets its status file only after it has been flushed to its end.
    const isDone = existsSync(join(walFolder, 'archive_status', `${segmentName(timeline, last, segmentSize)}.done`));
    return { timeline, segment: held.reduce((a, b) => Math.min(a, b), isDone ? open : last) };
  };
  const archives = position !== null || settings.archive_mode === 'always';
  return {
    state: position ? 'primary' : 'standby',
    systemId,
    startedAt: toIso(((await findPostmaster(pgdata))?.startedAt ?? 0) * 1e6),
    fault: archives ? archivingFault(settings) : null,
    backlog: archives ? await readBacklog(pgdata, walFolder, waiting, segmentSize) : null,
    position: position && { at: position.at, frontier: frontierOf(position) },
    backupSince: await backupSince(pgdata),
  };
}

/** As `observeServer`. What a remote server has let go of is what its slot has passed. */
export function observeRemoteServer(
  cluster: ClusterConfig,
  remote: RemoteConfig,
  signal: AbortSignal,
): Promise<ServerView> {
  const look = async (connection: Connection): Promise<ServerView> => {
    const { system } = await describeServer(connection);
    const position = await primaryPosition(connection, system);
    const restart = (await findSlot(connection, versionOf(system.major), remote.slot))?.restart;
    const frontier = position &&
      restart && { timeline: position.timeline, segment: segmentOf(restart, system.segmentSize) };
    return {
      state: position ? 'primary' : 'standby',
      systemId: system.systemId,
      startedAt: toIso(
        await connection.value<Moment>('extract(epoch FROM pg_postmaster_start_time())::int8::float8 * 1e6'),
      ),
      fault: null,
      backlog: null,
      position: frontier ? { at: position.at, frontier } : null,
      backupSince: await backupSince(remote.folder),
    };
  };
  return withConnection(connectLive(cluster), look, signal);
}
