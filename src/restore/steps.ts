// The steps of a recovery, in order. A recovery leaves out those that do not apply to it.
import { existsSync } from 'node:fs';
import { mkdir, rm, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { waitingFiles } from '../archive/backlog';
import { salvageWal } from '../archive/local-wal';
import type { Context } from '../cluster/context';
import { currentJournal, type Phase, reached, readJournals, withRecoveryLock } from '../cluster/journals';
import { startCluster, startServer, stopCluster } from '../cluster/start-stop';
import { readSecret } from '../config/secrets';
import { messageOf, PgtideError, refused } from '../errors';
import { CONTROL_FILE, findControl, readControl } from '../postgres/control';
import { formatLsn, parseLsn, segmentOf } from '../postgres/lsn';
import { findPostmaster, stopPostgres } from '../postgres/server';
import { damaged } from '../repository/damaged';
import { openBackup } from '../repository/read-backup/read';
import { releaseLease, withLease } from '../repository/records/leases';
import type { Store } from '../repository/store';
import { writeDurably } from '../system/files';
import { plural } from '../text/format';
import { now, toIso } from '../text/moment';
import { leaseOf } from './begin';
import { removeControlFile } from './files/folders';
import { keyFilesOf, restoreMissing } from './files/key-files';
import { restoreFiles } from './files/restore';
import { copyConfigTo, entriesOf, isTouched, moveEntries, removeEntries } from './files/set-aside';
import { clearWalFolder, copyStagedWal, stageWal, walFolderOf } from './files/unarchived-wal';
import { fence } from './group/fence';
import { positionOf } from './group/position';
import { type Journal, openStoreOf, recoveryFolder, saveJournal } from './journal';
import { placeTablespaces } from './preflight/destination';
import { provePlan } from './preflight/prove-plan';
import { needsOf } from './preflight/replay-needs';
import { claimTimeline } from './record-timeline';
import { checkDatabases, heldLocks, readFork, requirePosition } from './replay/check';
import { finishSequenceHistory } from './replay/sequences';
import { startLocked, watchReplay } from './replay/watch';
import { prepareRewind, stagedFolder } from './rewind/prepare';
import { moveStrays, requireSaved, runsIn, saveOldPages } from './rewind/saved';
import {
  installRecoveryAgent,
  lockUsersOut,
  removeSocketDir,
  writeAutoConf,
  writeRecoverySettings,
} from './settings/recovery-settings';
import { type RecoveryName, type RecoveryState, stateOf } from './state';

type Work = (journal: Journal, context: Context, store: () => Promise<Store>) => Promise<void>;

/**
 * A step runs under the lock, only once the journal has reached `after`, and never again once it has reached `done`.
 * So a repeated or a late call changes nothing. A crash before the journal is saved repeats the step.
 */
export function step(
  after: Phase,
  done: Phase,
  work: Work,
): (context: Context, name: RecoveryName) => Promise<RecoveryState> {
  return (context, { id, to }) => {
    const pgdata = to ?? context.cluster.pgdata ?? '';
    return withRecoveryLock(pgdata, context.job, async () => {
      const journal = currentJournal(await readJournals<Journal>(pgdata));
      if (journal?.id !== id || reached(journal, 'undoing')) {
        throw refused(`Recovery ${id} has been rolled back, or another has taken its place in ${pgdata}.`);
      }
      if (!reached(journal, done)) {
        if (!reached(journal, after))
          throw new PgtideError('failed', `Recovery ${id} is not ${after} yet, so it cannot be ${done}.`);
        await work(journal, context, () => openStoreOf(context.cluster, journal));
        await saveJournal(Object.assign(journal, { phase: done, failed: undefined }));
      }
      return stateOf(journal);
    });
  };
}

/** Changes whenever a stopped server is run, however briefly and however it ends. */
async function controlStamp(pgdata: string): Promise<string> {
  const control = await findControl(pgdata).catch(() => null);
  return control ? `${control.state} ${formatLsn(control.checkpoint)}` : 'none';
}

/** Only saves time later, so it has no phase: once the server is stopped, a repeated call does nothing. */
export function fetchPages(context: Context, { id }: RecoveryName): Promise<void> {
  const pgdata = context.cluster.pgdata ?? '';
  return withRecoveryLock(pgdata, context.job, async () => {
    const journal = currentJournal(await readJournals<Journal>(pgdata));
    if (journal?.rewind?.id !== id || journal.phase !== 'planned' || !(await findPostmaster(pgdata))) return;
    const store = await openStoreOf(context.cluster, journal);
    await withLease(store, leaseOf(journal), () => prepareRewind(context, store, journal));
  });
}

/**
 * Stops the server and stores its last WAL. The latest moment is then planned again, even if no server was seen running:
 * one may have committed and died since the plan read its WAL.
 */
export const stopServer = step('planned', 'stopped', async (journal, context, open) => {
  const { plan, request } = journal;
  if (request.copy) throw refused('A copy does not stop its source.');
  await saveJournal(Object.assign(journal, { phase: 'stopping' }));
  if (request.member) await fence(journal.pgdata);
  await stopCluster(context);
  journal.stoppedAs = await controlStamp(journal.pgdata);
  if (request.member && !isTouched(journal.moves)) journal.oldPosition = await positionOf(journal.pgdata);
  const store = await open();
  await salvageWal(store, walFolderOf(journal)).catch((error: unknown) =>
    journal.notes.push(
      `The old server's last WAL could not be archived, and is kept with the old data. ${messageOf(error)}`,
    ),
  );
  await finishSequenceHistory(journal, store);
  if (request.target.kind !== 'latest') return;
  const goal = { ...request, backup: plan.backup.id, timeline: request.timeline ?? plan.liveTimeline };
  const final = await provePlan(context, store, goal, { proven: plan, walLink: journal.walLink });
  // WAL that has gone since the first plan is staged already.
  if (parseLsn(final.plan.endLsn) < parseLsn(plan.endLsn)) return;
  journal.plan = { ...final.plan, liveTimeline: plan.liveTimeline, warnings: plan.warnings };
  journal.tablespaces = placeTablespaces(journal.plan, request);
  journal.needs = await needsOf(journal, await openBackup(store, plan.backup), final.archive.reader);
  await stageWal(journal, final.archive);
});

async function requireStillStopped({ pgdata, stoppedAs }: Journal, untouched: boolean): Promise<void> {
  if (!(await findPostmaster(pgdata)) && (!untouched || stoppedAs === (await controlStamp(pgdata)))) return;
  throw new PgtideError(
    'failed',
    `The server in ${pgdata} was started again after pgtide had stopped it.`,
    'Make sure that nothing starts it, and run the restore again.',
  );
}

export const setDataAside = step('planned', 'set-aside', async (journal, context, open) => {
  const { pgdata, moves, request, rewind } = journal;
  // An abandoned copy may still be running in the folder.
  if (request.copy) await stopPostgres(pgdata, 'immediate', context.job.signal);
  else if (!reached(journal, 'stopped'))
    throw new PgtideError('failed', `The server in ${pgdata} has not been stopped.`);
  // The host may have rebooted since the last step, and started the server.
  const untouched = !request.copy && !isTouched(moves);
  await requireStillStopped(journal, untouched);
  if (rewind && untouched) {
    const store = await open();
    await withLease(store, leaseOf(journal), () => saveOldPages(context, store, journal, rewind));
    await requireStillStopped(journal, untouched);
  }
  for (const move of moves) {
    context.job.signal.throwIfAborted();
    // What lies where a finished move took from was restored by a recovery that this one replaces.
    const leftover = move.state === 'done';
    if (!leftover) {
      move.held ||= (await entriesOf(move, move.from)).length > 0;
      move.state = 'begun';
      await saveJournal(journal);
    }
    // Only once the journal says that the data is touched, and before the data loses its WAL.
    if (rewind && move === moves[0] && !leftover) await moveStrays(pgdata, rewind, await requireSaved(rewind), 'aside');
    if (request.delta || rewind) await removeControlFile(pgdata);
    await (leftover ? removeEntries(move) : moveEntries(move, move.from, move.to));
    if (!leftover && move.dataAnd && journal.previous) await copyConfigTo(move.to, journal.previous.launch.config);
    move.state = 'done';
  }
  if (journal.walLink && !existsSync(walFolderOf(journal))) await symlink(journal.walLink, walFolderOf(journal));
});

export const restoreData = step('set-aside', 'restored', async (journal, { pool, job }, open) => {
  const { pgdata, plan, tablespaces, request, rewind } = journal;
  const store = await open();
  // Over an earlier rewind, nothing is known of the files, and nothing more needs saving.
  const saved = rewind?.id === journal.id ? await requireSaved(rewind) : undefined;
  for (const location of Object.values(tablespaces)) await mkdir(location, { recursive: true, mode: 0o700 });
  const scratch = recoveryFolder(journal, 'parts');
  await mkdir(scratch, { recursive: true, mode: 0o700 });
  const options = {
    store,
    backup: plan.backup,
    pgdata,
    tablespaces,
    delta: request.delta === true || rewind !== undefined,
    known: saved && {
      pages: new Map(saved.files.map(({ path, toWrite }) => [path, runsIn(toWrite)])),
      staged: stagedFolder(journal),
      isCleared: true,
    },
    only: request.copy?.scratch,
    untouched: rewind ? (await requireSaved(rewind)).foreign : journal.spared,
    scratch,
  };
  await withLease(store, leaseOf(journal), () => restoreFiles(options, pool, job));
  await rm(stagedFolder(journal), { recursive: true, force: true });
  // A folder that was left untouched may have lost a key.
  if (journal.spared) await restoreMissing(pgdata, keyFilesOf(journal), await openBackup(store, plan.backup));
});

export const clearWal = step('restored', 'wal-cleared', clearWalFolder);

export const copyWalBack = step('wal-cleared', 'wal-copied', copyStagedWal);

export const configureRecovery = step('wal-copied', 'configured', async (journal, context, open) =>
  writeRecoverySettings(context, await open(), journal),
);

export const lockOut = step('configured', 'locked', (journal, { cluster }) => {
  const configured =
    cluster.url === undefined ? undefined : /^\w+:\/\/([^:@/]+)[^/]*@/.exec(readSecret(cluster.url))?.[1];
  const roles = [journal.plan.backup.superuser ?? 'postgres', ...(configured ? [decodeURIComponent(configured)] : [])];
  return lockUsersOut(journal, [...new Set(roles)]);
});

/** Until `pg_control` is there, PostgreSQL refuses to start, so half a restore cannot be mistaken for a whole one. */
export async function writeControlFile(
  { pgdata, plan }: Pick<Journal, 'pgdata' | 'plan'>,
  store: Store,
): Promise<void> {
  const bytes = await (await openBackup(store, plan.backup)).read(CONTROL_FILE);
  if (!bytes) throw damaged(`Backup ${plan.backup.id}`, `it lacks ${CONTROL_FILE}`);
  await writeDurably(join(pgdata, CONTROL_FILE), bytes);
}

export const placeControlFile = step('configured', 'startable', async (journal, _, open) => {
  const store = await open();
  await writeControlFile(journal, store);
  if (journal.request.copy?.noStart) await releaseLease(store, journal.id);
});

export const startRecovery = step('startable', 'started', (journal, { job }) => startLocked(journal, job));

/** For an inspection: waits until replay stands at the target, and checks it there. */
export const holdAtTarget = step('started', 'held', async (journal, { job }, open) => {
  const { recovering, replayed } = await withLease(await open(), leaseOf(journal), () =>
    watchReplay(journal, true, job),
  );
  requirePosition(journal, recovering ? parseLsn(replayed ?? '0/0') : (await readFork(journal)).at);
  journal.notes.push(...(await checkDatabases(journal, false, job)));
  journal.notes.push(...(await heldLocks(journal)));
});

export const awaitRecovery = step('started', 'recovered', async (journal, { job }, open) => {
  const watch = (): Promise<unknown> => watchReplay(journal, false, job);
  await (journal.phase === 'held' ? watch() : withLease(await open(), leaseOf(journal), watch));
  if (!journal.request.copy?.standby) journal.newTimeline = (await readFork(journal)).timeline;
  journal.notes = journal.notes.filter((note) => !note.includes('until you accept'));
});

export const checkRecovery = step('recovered', 'checked', async (journal, { job }) => {
  const promoted = !journal.request.copy?.standby;
  await watchReplay(journal, false, job);
  if (promoted) requirePosition(journal, (await readFork(journal)).at);
  journal.notes.push(...(await checkDatabases(journal, promoted, job)));
});

/** Restarts the server with its own configuration. The clean stop also archives the new timeline's first segment. */
export const letUsersIn = step('recovered', 'open', async (journal, context, open) => {
  const { id, pgdata, bin, launch, request } = journal;
  const store = await open();
  // A repeated step may find the server open already.
  if ((await findPostmaster(pgdata))?.socketDir === journal.socketDir) {
    await stopPostgres(pgdata, 'fast', context.job.signal);
    const openedIn = segmentOf((await readControl(pgdata)).checkpoint, journal.plan.system.segmentSize);
    await saveJournal(Object.assign(journal, { openedAt: toIso(now()), openedIn }));
  }
  const waiting = request.copy ? 0 : (await waitingFiles(walFolderOf(journal))).length;
  if (waiting > 0)
    journal.notes.push(
      `${plural(waiting, 'WAL file')} of the recovered server could not be archived yet. Run "pgtide check".`,
    );
  await writeAutoConf(journal, request.copy?.standby ? ['recovery'] : []);
  await installRecoveryAgent(context, store, journal, false);
  // Only now: while users are locked out, a failure disowns the timeline, and that record must not be the later one.
  await claimTimeline(store, journal).catch((error: unknown) =>
    journal.notes.push(`The new timeline could not be recorded in the repository. ${messageOf(error)}`),
  );
  await (request.copy ? startServer(pgdata, bin, launch, { job: context.job }) : startCluster(context, bin, launch));
  await Promise.all([
    releaseLease(store, id),
    removeSocketDir(journal),
    rm(recoveryFolder(journal, 'wal'), { recursive: true, force: true }),
  ]);
});

/** For a copy that someone else will start. */
export const handOver = step('startable', 'open', () => Promise.resolve());
