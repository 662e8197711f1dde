import { existsSync } from 'node:fs';
import { mkdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { lastFetched } from '../../archive/agent/install';
import { isPgtideError, PgtideError } from '../../errors';
import { LABEL_FILE } from '../../postgres/backup-label';
import { withConnection } from '../../postgres/connection';
import { findControl } from '../../postgres/control';
import { parseLsn, parseSegmentName, segmentOf } from '../../postgres/lsn';
import { findPostmaster, spawnPostgres, stopPostgres } from '../../postgres/server';
import { versionOf } from '../../postgres/versions';
import { pollUntil } from '../../system/async';
import { canSyncWhole } from '../../system/disk';
import type { JobControl } from '../../system/job-control';
import { walFolderOf } from '../files/unarchived-wal';
import { type Journal, recoveryFolder } from '../journal';
import { lockoutSettings, writeAutoConf } from '../settings/recovery-settings';
import { connectLocked } from './connect';

/** Recovery resumes where it was, so a server that was killed or lost the repository for a while gets further tries. */
const RESTARTS = 2;

export function recoveryLog(journal: Journal): string {
  return recoveryFolder(journal, 'server.log');
}

/** A server that starts from a backup first syncs every file of it, one by one unless it is told otherwise. */
function maySyncWhole(journal: Journal): boolean {
  const folders = [journal.pgdata, walFolderOf(journal), ...Object.values(journal.tablespaces)];
  return journal.plan.system.major >= 14 && folders.filter((folder) => existsSync(folder)).every(canSyncWhole);
}

/**
 * A server that was stopped at its target restarts from the last checkpoint that it replayed. If that record is the target,
 * and the last of the WAL, it is not replayed again, and from 13 on the server would say that it never got there.
 */
async function restartsAtTarget({ pgdata, plan: { system, stop, firstLost } }: Journal): Promise<boolean> {
  const control = await findControl(pgdata);
  const hasReplayed = control?.state.endsWith('recovery') && !existsSync(join(pgdata, LABEL_FILE));
  return system.major >= 13 && stop.at === 'lsn' && !firstLost && !!hasReplayed && control?.redo === parseLsn(stop.lsn);
}

/** Patroni may have tried to start the server as a replica, and has then replaced the settings of the recovery. */
async function undoPatronisStart(journal: Journal): Promise<void> {
  await rm(join(journal.pgdata, 'standby.signal'), { force: true });
  await writeAutoConf(journal, ['recovery', 'lockout']);
}

/** Starts the server with users locked out, and not through its service manager. Safe to repeat. */
export async function startLocked(journal: Journal, job: JobControl): Promise<void> {
  const { pgdata, bin, launch } = journal;
  if (await findPostmaster(pgdata)) return;
  await stopPostgres(pgdata, 'immediate', job.signal);
  if (journal.request.member) await undoPatronisStart(journal);
  if (journal.socketDir) await mkdir(journal.socketDir, { recursive: true, mode: 0o700 });
  // The server's own options could overrule the file, so these come after them.
  const settings = {
    ...lockoutSettings(journal),
    logging_collector: 'off',
    log_destination: 'stderr',
    lc_messages: 'C',
    ...((await restartsAtTarget(journal)) && { recovery_target_lsn: '' }),
    ...(maySyncWhole(journal) && { recovery_init_sync_method: 'syncfs' }),
  };
  const options = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  await spawnPostgres(bin, pgdata, [...launch.options, ...options], recoveryLog(journal));
}

interface ReplayPosition {
  recovering: boolean;
  paused: boolean;
  replayed: string | null;
}

/** Null while the server takes no connections. With `resume`, one that is paused is told to go on. */
async function replayPosition(journal: Journal, resume: boolean): Promise<ReplayPosition | null> {
  const { pgdata, plan, request } = journal;
  const { sql } = versionOf(plan.system.major);
  // Every refused connection is a line in the server's log, so look before connecting.
  const status = (await findPostmaster(pgdata))?.status;
  const isOpen = (await findControl(pgdata))?.state === 'production';
  const answers = request.inspect || request.copy?.standby || isOpen;
  if (!answers || (status !== 'ready' && status !== '')) return null;
  try {
    return await withConnection(connectLocked(journal), async (connection) => {
      const now = await connection.row<ReplayPosition>(
        `SELECT pg_is_in_recovery() AS recovering, ${sql.replayLsn}::text AS replayed,
                CASE WHEN pg_is_in_recovery() THEN ${sql.isPaused} ELSE false END AS paused`,
      );
      if (now.paused && resume) await connection.value(sql.resume);
      return now;
    });
  } catch (error) {
    if (!isPgtideError(error, 'failed', 'refused')) return null;
    // It refuses pgtide, but so it answers; and where it stopped is in its history file.
    if (isOpen && !request.copy?.scratch) return { recovering: false, paused: false, replayed: null };
    throw error;
  }
}

async function reportProgress({ pgdata, plan }: Journal, job: JobControl): Promise<void> {
  const size = plan.system.segmentSize;
  const name = await lastFetched(pgdata);
  const done = name ? parseSegmentName(name, size).segment - segmentOf(parseLsn(plan.backup.startLsn), size) : 0;
  job.progress({ doing: 'Replaying WAL', doneBytes: Math.max(done, 0) * size, totalBytes: plan.wal.segments * size });
}

/** `recovery.conf` has become `recovery.done`, or the signal file is gone. That alone does not mean ready. */
function triggerIsGone({ pgdata, plan }: Journal): boolean {
  if (versionOf(plan.system.major).recoveryConf) return existsSync(join(pgdata, 'recovery.done'));
  return !['recovery.signal', 'standby.signal'].some((name) => existsSync(join(pgdata, name)));
}

/** Watches until the server is out of recovery or, with `hold`, stands at the target. Gives its replay position. */
export async function watchReplay(journal: Journal, hold: boolean, job: JobControl): Promise<ReplayPosition> {
  const end = parseLsn(journal.plan.endLsn);
  let restarts = 0;
  const arrived = async (): Promise<ReplayPosition | null> => {
    if (journal.request.member && existsSync(join(journal.pgdata, 'standby.signal')))
      await stopPostgres(journal.pgdata, 'fast', job.signal);
    if (!(await findPostmaster(journal.pgdata))) {
      if (restarts++ >= RESTARTS) throw new PgtideError('failed', 'PostgreSQL stopped before it reached the target.');
      await startLocked(journal, job);
    }
    await reportProgress(journal, job);
    const now = await replayPosition(journal, !hold);
    if (!now?.recovering) return now && triggerIsGone(journal) ? now : null;
    const caughtUp = journal.request.copy?.standby && parseLsn(now.replayed ?? '0/0') >= end;
    return caughtUp || (hold && now.paused) ? now : null;
  };
  return (await pollUntil(arrived, { signal: job.signal })) as ReplayPosition;
}
