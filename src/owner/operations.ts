import { fetchWal, pushWal } from '../archive/by-hand';
import { createMark } from '../archive/mark';
import { boundSlot } from '../archive/remote/health';
import { keepStreaming } from '../archive/remote/stream';
import { clearStream, streamWal } from '../archive/streaming/stream';
import { describeBackups } from '../backup/list';
import { waitingForStorage } from '../backup/outage';
import { checkArchiving } from '../backup/preflight';
import { closeSession, copyBackup, startBackup, stopBackup } from '../backup/session';
import { listChanges } from '../changes/list';
import { noteTold, watchChanges } from '../changes/watch';
import { type Context, homeOf, pgdataOf } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import { unfinishedRecovery } from '../cluster/unfinished-recovery';
import { recoverDrill } from '../drill/drill';
import { attend, attendWithoutRepository } from '../group/attendance';
import { applyRetention } from '../mirror/expire-both';
import { acknowledgeGap } from '../monitor/acknowledge';
import { offerMissingWal, refreshAgentAndSummaries } from '../monitor/after-check';
import { assess } from '../monitor/assess/assess';
import type { Assessment } from '../monitor/finding';
import { observe } from '../monitor/observe/observe';
import { readStatus } from '../monitor/status';
import { type Group, Patroni } from '../patroni/patroni';
import { findPostmaster } from '../postgres/server';
import { pin, unpin } from '../repository/records/pins';
import { changePassphrase } from '../repository/repository';
import { listClusters } from '../repository/storage/open';
import { recoverForRescue } from '../rescue/partial-copy';
import { beginRecovery, previewRecovery } from '../restore/begin';
import { createReplica } from '../restore/create-replica';
import { identifyServer } from '../restore/in-place/identify-server';
import { describeNewerCommits } from '../restore/in-place/newer-commits';
import { pendingRecovery } from '../restore/in-place/rollback';
import { forgetFailedRehearsal } from '../restore/preflight/failed-rehearsal';
import { requireNoRewindFrom } from '../restore/rewind/roll-back';
import { readOutput } from '../restore/scratch/collect';
import { sweepScratch } from '../restore/scratch/scratch-copy';
import { runChecks } from '../setup/check';
import { applyArchiving, prepareArchiving, requireRepositoryKept } from '../setup/init';
import { enrolMember, requireSameRepository } from '../setup/patroni';
import { prepareRemote } from '../setup/remote';
import { findShellSettings } from '../setup/shell-settings';
import { readUndoReport } from '../undo/apply';
import { readPast } from '../undo/read';
import { steps, type Steps } from './steps';

interface BackupName {
  id: string;
  system?: string;
}

/** During a recovery the server is not the cluster yet, and refuses replication. */
async function isInService({ cluster }: Context): Promise<boolean> {
  return !(await unfinishedRecovery(pgdataOf(cluster)));
}

const ofSteps = Object.fromEntries(Object.entries(steps).map(([name, { run }]) => [name, run]));

/**
 * All that can be asked of a cluster's owner process: the steps, and what commands, `serve` and the hand-written
 * activities call. Inputs and outputs are plain data.
 */
export const operations = {
  ...(ofSteps as { [Name in keyof Steps]: Steps[Name]['run'] }),

  findShellSettings,
  requireRepositoryKept,
  prepareArchiving,
  applyArchiving,
  prepareRemote,
  requireSameRepository,
  enrolMember,
  describeGroup: ({ cluster }: Context): Promise<Group> => new Patroni(cluster).group(),
  runChecks,
  listClusters: ({ cluster }: Context): Promise<string[]> => listClusters(cluster.repository),
  isRunning: async (_: Context, { pgdata }: { pgdata: string }): Promise<boolean> =>
    (await findPostmaster(pgdata)) !== null,

  createMark,
  pushWal,
  fetchWal,
  streamWal: async (context: Context): Promise<void> => {
    const { remote } = context.cluster;
    if (remote) await keepStreaming(context, remote);
    else if (await isInService(context)) await streamWal(context);
  },
  boundSlot,
  clearStream: async (context: Context): Promise<boolean> => (await isInService(context)) && clearStream(context),

  describeBackups,
  checkArchiving,
  checkArchivingAgain: waitingForStorage<null, { id: string }>(checkArchiving),
  startBackup: waitingForStorage(startBackup),
  copyBackup,
  stopBackup,
  closeBackup: (_: Context, { id }: { id: string }): Promise<void> => closeSession(id),

  identifyServer,
  describeNewerCommits,
  previewRecovery,
  beginRecovery,
  pendingRecovery,
  createReplica,
  recoverForRescue,
  sweepScratch,
  recoverDrill,
  listChanges,
  watchChanges,
  noteTold,
  readOutput,
  readPast,
  readUndoReport,

  status: readStatus,
  assessHealth: async (context: Context): Promise<Assessment> =>
    assess(await observe(context, undefined, false), context.cluster.monitor),
  refreshAgentAndSummaries,
  offerMissingWal,
  attend,
  attendWithoutRepository,
  acknowledgeGap,
  forgetFailedRehearsal: ({ cluster }: Context): Promise<boolean> => forgetFailedRehearsal(homeOf(cluster)),

  applyRetention,
  pinBackup: async ({ cluster }: Context, { id, system }: BackupName): Promise<'pinned' | 'already'> =>
    pin(await openStore(cluster, system), id),
  unpinBackup: async ({ cluster }: Context, { id, system }: BackupName): Promise<boolean> => {
    if (cluster.pgdata) await requireNoRewindFrom(cluster.pgdata, id);
    return unpin(await openStore(cluster, system), id);
  },
  changePassphrase: ({ cluster }: Context, { passphrase }: { passphrase: string }): Promise<void> =>
    changePassphrase(cluster, passphrase),
} satisfies Record<string, (context: Context, input: never) => unknown>;

type Operations = typeof operations;
export type OperationName = keyof Operations;
export type Input<Name extends OperationName> =
  Parameters<Operations[Name]> extends [unknown, infer Given] ? Given : null;
export type Output<Name extends OperationName> = Awaited<ReturnType<Operations[Name]>>;
