// A replica is restored from the leader's backup. It has no pg_control until the leader's new timeline exists, so
// nothing can start it on the old one.
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { lastFetched, RESTORE_COMMAND } from '../../archive/agent/install';
import { type Context, pgdataOf } from '../../cluster/context';
import { startMember } from '../../cluster/start-stop';
import { PgtideError } from '../../errors';
import { Patroni } from '../../patroni/patroni';
import { findControl, readControl } from '../../postgres/control';
import { historyName, parseLsn, timelineOfName } from '../../postgres/lsn';
import { findPostmaster, logTail, spawnPostgres, stopPostgres } from '../../postgres/server';
import { isRecovering, makeStandby } from '../../postgres/signal-files';
import { lineageHolds, lineageOf, parseHistory } from '../../postgres/timeline-history';
import { versionOf } from '../../postgres/versions';
import { releaseLease, withLease } from '../../repository/records/leases';
import { pollUntil } from '../../system/async';
import { writeDurably } from '../../system/files';
import type { JobControl } from '../../system/job-control';
import { leaseOf } from '../begin';
import { walFolderOf } from '../files/unarchived-wal';
import { type Journal, recoveryFolder } from '../journal';
import { recoveryLog } from '../replay/watch';
import { settingLines, writeConfigFiles } from '../settings/config-files';
import { requestedSettings, unmetLimits } from '../settings/overrides';
import { installRecoveryAgent, writeAutoConf } from '../settings/recovery-settings';
import type { RecoveryState } from '../state';
import { step, writeControlFile } from '../steps';
import { liftFence } from './fence';
import type { LeadersHistory } from './leader';
import { positionOf } from './position';
import type { Share } from './survey';

type Following = Share & { history: LeadersHistory };

/** PostgreSQL looks for the newest timeline by counting up, and stops at the first number that has no file. */
async function placeHistories(walFolder: string, { files }: LeadersHistory): Promise<void> {
  for (const [timeline, base64] of Object.entries(files)) {
    const name = historyName(Number(timeline));
    await writeDurably(join(walFolder, 'archive_status', `${name}.done`), '');
    await writeDurably(join(walFolder, name), Buffer.from(base64, 'base64'));
  }
}

/** Waits for as long as `progress` keeps changing. False if it stands still for `stallMs`. */
async function whileMoving(
  look: () => Promise<{ isDone: boolean; progress: unknown }>,
  stallMs: number,
  { signal }: JobControl,
): Promise<boolean> {
  let [last, movedAt]: [unknown, number] = [undefined, Date.now()];
  const outcome = async (): Promise<'done' | 'stalled' | null> => {
    const { isDone, progress } = await look();
    if (progress !== last) [last, movedAt] = [progress, Date.now()];
    return isDone ? 'done' : Date.now() - movedAt > stallMs ? 'stalled' : null;
  };
  return (await pollUntil(outcome, { signal })) === 'done';
}

function stallOf({ cluster }: Context): number {
  return Math.max(cluster.monitor.stalledAfter, 60_000);
}

export function configureReplica(context: Context, { id, history }: Following): Promise<RecoveryState> {
  return step('wal-cleared', 'startable', async (journal, _, open) => {
    const { pgdata, plan } = journal;
    for (let timeline = plan.backup.timeline + 1; timeline <= history.timeline; timeline++) {
      if (timeline in history.files) continue;
      const message = `The history file ${historyName(timeline)} cannot be had, so a replica would not find the leader's timeline.`;
      throw new PgtideError('unavailable', message, 'Check the repository with "pgtide check" on the leader.');
    }
    const { recoveryConf } = versionOf(plan.system.major);
    const settings = settingLines({
      ...(recoveryConf ? { standby_mode: 'on' } : { recovery_min_apply_delay: 0, primary_conninfo: '' }),
      restore_command: RESTORE_COMMAND,
      recovery_target_timeline: 'latest',
    });
    await writeDurably(recoveryFolder(journal, 'base.conf'), Buffer.from(await writeConfigFiles(journal), 'latin1'));
    await writeDurably(recoveryFolder(journal, 'recovery.conf'), recoveryConf ? '' : settings);
    await installRecoveryAgent(context, await open(), journal, 'following');
    await placeHistories(walFolderOf(journal), history);
    await writeAutoConf(journal, ['recovery']);
    await writeDurably(join(pgdata, recoveryConf ? 'recovery.conf' : 'standby.signal'), recoveryConf ? settings : '');
    await writeControlFile(journal, await open());
  })(context, { id });
}

/** It takes no connections, so neither users nor Patroni see it before it has caught up. */
async function startUnseen(journal: Journal, job: JobControl): Promise<void> {
  const { pgdata, bin, launch, request, plan } = journal;
  await stopPostgres(pgdata, 'immediate', job.signal);
  await writeAutoConf(journal, ['recovery']);
  await mkdir(recoveryFolder(journal), { recursive: true, mode: 0o700 });
  const settings = {
    ...unmetLimits(request.member?.follows?.limits ?? {}, requestedSettings(journal), plan.system.major),
    hot_standby: 'off',
    logging_collector: 'off',
    log_destination: 'stderr',
  };
  const options = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  await spawnPostgres(bin, pgdata, [...launch.options, ...options], recoveryLog(journal));
}

/** Replays from the repository as far as the leader's timeline, and stops. If that is not archived, streaming does the rest. */
export function replayReplica(context: Context, { id, history }: Following): Promise<RecoveryState> {
  return step('startable', 'open', async (journal, { job }, open) => {
    const { pgdata } = journal;
    const store = await open();
    if (!(await findPostmaster(pgdata))) await startUnseen(journal, job);
    const look = async (): Promise<{ isDone: boolean; progress: unknown }> => {
      if (!(await findPostmaster(pgdata))) {
        const said = await logTail(recoveryLog(journal));
        throw new PgtideError(
          'unavailable',
          `The replica in ${pgdata} stopped while it replayed. Its log ends:\n${said}`,
        );
      }
      const name = await lastFetched(pgdata);
      if (name) job.progress({ doing: `Replaying WAL segment ${name}` });
      const hasBegun = (await findControl(pgdata))?.state === 'archive-recovery';
      return { isDone: hasBegun && name !== null && timelineOfName(name) >= history.timeline, progress: name };
    };
    await withLease(store, leaseOf(journal), () => whileMoving(look, stallOf(context), job));
    await stopPostgres(pgdata, 'fast', job.signal);
    await writeAutoConf(journal, []);
    await installRecoveryAgent(context, store, journal, 'open');
    await releaseLease(store, id);
  })(context, { id });
}

/** The one way in which a fence is lifted from a replica: its files must hold nothing but the leader's history. */
async function canFollow(pgdata: string, { timeline, files }: LeadersHistory): Promise<boolean> {
  const [position, control] = [await positionOf(pgdata), await findControl(pgdata)];
  if (!position || !control) return false;
  // How far a primary that crashed had come, only its WAL tells.
  if (!isRecovering(pgdata) && control.state !== 'shut-down' && position.timeline !== timeline) return false;
  const history = parseHistory(Buffer.from(files[timeline] ?? '', 'base64').toString('latin1'));
  return lineageHolds(lineageOf(timeline, history), position.timeline, parseLsn(position.lsn));
}

/** Hands a replica to Patroni, and waits until it streams from the leader. Gives a note if it had to be made anew. */
export async function rejoinGroup(context: Context, { member, history }: Following): Promise<string[]> {
  const { cluster, job } = context;
  const [patroni, pgdata] = [new Patroni(cluster), pgdataOf(cluster)];
  const notes: string[] = [];
  const isCloning = async (): Promise<boolean> => (await patroni.status()).state === 'creating replica';
  if (!(await findPostmaster(pgdata)) && !(await isCloning())) {
    if (await canFollow(pgdata, history)) {
      const { version } = await readControl(pgdata);
      await placeHistories(join(pgdata, version.walFolder), history);
      await makeStandby(pgdata, version);
      await liftFence(pgdata);
      await startMember(context);
    } else {
      await patroni.reinitialize();
      notes.push(`Member ${member.name} had no data of the leader's history, so Patroni has made it anew.`);
    }
  }
  const look = async (): Promise<{ isDone: boolean; progress: unknown }> => {
    const { state, replication_state: replication, timeline, xlog } = await patroni.status();
    job.progress({ doing: `Waiting for ${member.name} to stream` });
    return {
      isDone: replication === 'streaming' && (timeline ?? 0) >= history.timeline,
      progress: state === 'creating replica' ? Date.now() : (xlog?.replayed_location ?? (await lastFetched(pgdata))),
    };
  };
  if (await whileMoving(look, stallOf(context), job)) return notes;
  throw new PgtideError(
    'failed',
    `Member ${member.name} does not stream from the leader.`,
    `Patroni's log there says why. "patronictl reinit" makes it anew.`,
  );
}
