import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { connectLive } from '../cluster/connect';
import type { Context } from '../cluster/context';
import type { LocalCluster } from '../cluster/open-store';
import { PgtideError, refused } from '../errors';
import { LABEL_FILE } from '../postgres/backup-label';
import { type Connection, SERVER_NOW } from '../postgres/connection';
import { CONTROL_FILE, readControl } from '../postgres/control';
import { type Lsn, parseLsn, segmentName, segmentOf } from '../postgres/lsn';
import { findPostmaster } from '../postgres/server';
import { scanSegment } from '../postgres/wal/scan';
import { unlessAbsent } from '../system/files';
import { type Moment, now } from '../text/moment';
import { askBeforeBackup, type BackupEnd, type RunningBackup } from './source';

type Ended = Omit<BackupEnd, 'launch'>;
export type Begun = Omit<RunningBackup, 'copy' | 'end'> & { end: () => Promise<Ended> };

async function endOnline(connection: Connection, pgdata: string, standby: boolean): Promise<Ended> {
  // For a standby, this copy says where the backup ends, so it is read after every other file and before the stop.
  const control = await readControl(pgdata);
  const stop = await connection.row<{ lsn: string; labelfile: string; map: Buffer | null; at: Moment }>(
    `SELECT lsn::text, labelfile, convert_to(spcmapfile, getdatabaseencoding()) AS map, ${SERVER_NOW} AS at
     FROM ${control.version.sql.stopBackup}`,
  );
  const files = [
    { path: CONTROL_FILE, data: control.bytes },
    { path: LABEL_FILE, data: Buffer.from(stop.labelfile) },
    ...(stop.map?.length ? [{ path: 'tablespace_map', data: stop.map }] : []),
  ];
  const timeline = parseInt(/\(file ([0-9A-F]{8})/.exec(stop.labelfile)?.[1] ?? '', 16);
  const end = standby
    ? { stopLsn: control.minRecovery.lsn, timeline: control.minRecovery.timeline }
    : { stopLsn: parseLsn(stop.lsn), timeline };
  return { ...end, at: stop.at, control, files };
}

async function beginOnline({ cluster, job }: Context, { pgdata, control }: LocalCluster, id: string): Promise<Begun> {
  const connection = await connectLive(cluster);
  const close = (): Promise<void> => connection.close();
  const abandon = (): void => void close();
  job.signal.addEventListener('abort', abandon);
  try {
    const before = await askBeforeBackup(connection);
    job.progress({ doing: 'Waiting for a checkpoint' });
    const startLsn = parseLsn(
      await connection.value<string>(`${control.version.sql.startBackup}::text`, [`pgtide ${id}`]),
    );
    const end = (): Promise<Ended> => endOnline(connection, pgdata, before.standby);
    const kind = before.standby ? 'standby' : 'primary';
    return { kind, startLsn, startedAt: before.at, superuser: before.superuser, lost: connection.lost, end, close };
  } catch (error) {
    await close();
    throw error;
  } finally {
    job.signal.removeEventListener('abort', abandon);
  }
}

/** A stopped cluster is consistent at the end of its shutdown checkpoint, which may lie in the next segment. */
async function endOfCheckpoint({ control, walFolder }: LocalCluster): Promise<Lsn> {
  const { system, timeline, checkpoint } = control;
  const read = (segment: number): Promise<Buffer | null> =>
    unlessAbsent(readFile(join(walFolder, segmentName(timeline, segment, system.segmentSize))));
  const first = segmentOf(checkpoint, system.segmentSize);
  for (const segment of [first, first + 1]) {
    const bytes = await read(segment);
    const last = bytes && (await scanSegment(system, segment, bytes, read)).summary.last;
    if (last?.lsn === checkpoint) return last.end;
  }
  throw refused(`${walFolder} lacks the shutdown checkpoint.`, 'Start the server, then back it up.');
}

export function requireCleanStop({ pgdata, control }: LocalCluster): void {
  if (control.state === 'shut-down') return;
  throw refused(
    `No server is running in ${pgdata}, and it did not shut down cleanly as a primary, so its files are not consistent.`,
    'Start the server, then back it up.',
  );
}

async function beginStopped(live: LocalCluster): Promise<Begun> {
  const { pgdata, control } = live;
  requireCleanStop(live);
  const stopLsn = await endOfCheckpoint(live);
  const end = async (): Promise<Ended> => {
    const at = now();
    if ((await findPostmaster(pgdata)) || !(await readControl(pgdata)).bytes.equals(control.bytes)) {
      throw new PgtideError('session-lost', `The server in ${pgdata} was started while its files were being copied.`);
    }
    return { stopLsn, timeline: control.timeline, at, control, files: [{ path: CONTROL_FILE, data: control.bytes }] };
  };
  const lost = new AbortController().signal;
  return {
    kind: 'stopped',
    startLsn: control.redo,
    startedAt: now(),
    superuser: null,
    lost,
    end,
    close: () => Promise.resolve(),
  };
}

export async function beginBackup(context: Context, live: LocalCluster, id: string): Promise<Begun> {
  return (await findPostmaster(live.pgdata)) ? beginOnline(context, live, id) : beginStopped(live);
}
