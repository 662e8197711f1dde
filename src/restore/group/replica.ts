// A replica is restored from the leader's backup. It has no pg_control until the leader's new timeline exists, so
// nothing can start it on the old one.
import { join } from 'node:path';
import { lastFetched } from '../../archive/agent/install';
import { type Context, pgdataOf } from '../../cluster/context';
import { PgtideError } from '../../errors';
import { Patroni, PATRONI_TIMEOUT_MS } from '../../patroni/patroni';
import { findControl, readControl } from '../../postgres/control';
import { historyName } from '../../postgres/lsn';
import { findPostmaster } from '../../postgres/server';
import { isRecovering, makeStandby } from '../../postgres/signal-files';
import { lineageHolds, lineageOf, parseHistory } from '../../postgres/timeline-history';
import { versionOf } from '../../postgres/versions';
import { releaseLease, withLease } from '../../repository/records/leases';
import { pollUntil } from '../../system/async';
import { writeDurably } from '../../system/files';
import { leaseOf } from '../begin';
import { walFolderOf } from '../files/unarchived-wal';
import { openStoreOf } from '../journal';
import type { Share } from '../request';
import { AUTO_CONF, writeConfigFiles } from '../settings/config-files';
import { installRecoveryAgent } from '../settings/recovery-settings';
import type { RecoveryState } from '../state';
import { step, writeControlFile } from '../steps';
import { liftFence } from './fence';
import type { LeadersHistory } from './leader';
import { findShare } from './survey';

const CLONING = 'creating replica';

type Following = Share & { history: LeadersHistory };

/** PostgreSQL looks for the newest timeline by counting up, and stops at the first number that has no file. */
async function placeHistories(walFolder: string, { files }: LeadersHistory): Promise<void> {
  for (const [timeline, base64] of Object.entries(files)) {
    const name = historyName(Number(timeline));
    await writeDurably(join(walFolder, 'archive_status', `${name}.done`), '');
    await writeDurably(join(walFolder, name), Buffer.from(base64, 'base64'));
  }
}

/** Patroni starts it, and gives it the `restore_command` with which it replays as far as the leader. */
export function configureReplica(context: Context, { id, history }: Following): Promise<RecoveryState> {
  return step('wal-cleared', 'startable', async (journal, _, open) => {
    const { pgdata, plan } = journal;
    for (let timeline = plan.backup.timeline + 1; timeline <= history.timeline; timeline++) {
      if (timeline in history.files) continue;
      const message = `The history file ${historyName(timeline)} cannot be had, so a replica would not find the leader's timeline.`;
      throw new PgtideError('unavailable', message, 'Check the repository with "pgtide check" on the leader.');
    }
    await writeDurably(join(pgdata, AUTO_CONF), Buffer.from(await writeConfigFiles(journal), 'latin1'));
    await installRecoveryAgent(context, await open(), journal, false);
    await placeHistories(walFolderOf(journal), history);
    await makeStandby(pgdata, versionOf(plan.system.major));
    await writeControlFile(journal, await open());
  })(context, { id });
}

/** True if the files hold nothing but the leader's history. */
async function canFollow(pgdata: string, { timeline, files }: LeadersHistory): Promise<boolean> {
  const control = await findControl(pgdata);
  if (!control) return false;
  // A primary that crashed would first be recovered on its own timeline, and write to that.
  if (!isRecovering(pgdata) && control.state !== 'shut-down') return false;
  const { minRecovery, checkpoint } = control;
  const position = minRecovery.lsn > checkpoint ? minRecovery : { timeline: control.timeline, lsn: checkpoint + 1n };
  const history = parseHistory(Buffer.from(files[timeline] ?? '', 'base64').toString('latin1'));
  return lineageHolds(lineageOf(timeline, history), position.timeline, position.lsn);
}

/** The one way in which a replica's fence is lifted. Data that cannot follow the leader is made anew, and a note says so. */
export async function releaseReplica({ cluster }: Context, { member, history }: Following): Promise<string[]> {
  const [patroni, pgdata] = [new Patroni(cluster), pgdataOf(cluster)];
  if ((await findPostmaster(pgdata)) || (await patroni.status()).state === CLONING) return [];
  if (!(await canFollow(pgdata, history))) {
    await patroni.reinitialize();
    return [`Member ${member.name} had no data of the leader's history, so Patroni has made it anew.`];
  }
  const { version } = await readControl(pgdata);
  await placeHistories(join(pgdata, version.walFolder), history);
  await makeStandby(pgdata, version);
  await liftFence(pgdata);
  return [];
}

/** Waits for as long as the replica makes progress. One that is meant to stay behind only has to run. */
export async function awaitStreaming({ cluster, job }: Context, { member, history }: Following): Promise<void> {
  const [patroni, pgdata] = [new Patroni(cluster), pgdataOf(cluster)];
  const stallMs = Math.max(cluster.monitor.stalledAfter, PATRONI_TIMEOUT_MS);
  const isDelayed = parseInt(patroni.recoveryConf((await patroni.group()).config).recovery_min_apply_delay ?? '') > 0;
  let [last, movedAt]: [unknown, number] = [undefined, Date.now()];
  const isStreaming = async (): Promise<boolean> => {
    const { state, replication_state: replication, timeline = 0, xlog, tags } = await patroni.status();
    if (replication === 'streaming' && timeline >= history.timeline) return true;
    if (state === 'running' && (tags?.nostream || isDelayed)) return true;
    const segment = await lastFetched(pgdata);
    job.progress({
      doing: `Waiting for ${member.name} to stream. Patroni says: ${replication ?? state}${segment ? `, at segment ${segment}` : ''}`,
    });
    const progress = xlog?.replayed_location ?? segment;
    if (progress !== last || state === CLONING) [last, movedAt] = [progress, Date.now()];
    if (Date.now() - movedAt < (state.endsWith('failed') ? PATRONI_TIMEOUT_MS / 2 : stallMs)) return false;
    const hint = `Patroni's log there says why. "patronictl reinit" makes it anew.`;
    throw new PgtideError('failed', `The replica does not stream from the leader, and its state is "${state}".`, hint);
  };
  await patroni.wake();
  await pollUntil(isStreaming, { signal: job.signal });
}

/** As `awaitStreaming`, for a replica whose files come from the backup. It keeps the WAL from expiry until then. */
export async function awaitRestoredReplica(context: Context, following: Following): Promise<void> {
  const { id } = following;
  const journal = await findShare(context, following);
  // Patroni may have made it anew, and the journal is then gone.
  if (!journal) return awaitStreaming(context, following);
  const store = await openStoreOf(context.cluster, journal);
  await withLease(store, leaseOf(journal), () => awaitStreaming(context, following));
  if (await findShare(context, following)) await step('startable', 'open', () => Promise.resolve())(context, { id });
  await releaseLease(store, id);
}
