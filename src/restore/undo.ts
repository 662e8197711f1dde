import { existsSync } from 'node:fs';
import { rm, rmdir } from 'node:fs/promises';
import { clearSpool, installAgent, readAgentSettings } from '../archive/agent/install';
import { agentSettings, type Context, openSite, openStore, pgdataOf } from '../archive/context';
import { salvageWal } from '../archive/local-wal';
import { startCluster, stopCluster } from '../archive/service';
import { messageOf, PgtideError } from '../errors';
import { findControl } from '../postgres/control';
import { findPostmaster, logTail, stopPostgres } from '../postgres/server';
import { releaseLease } from '../repository/leases';
import { recordTimeline, type TimelineRecord } from '../repository/timelines';
import { sizeOf } from '../system/disk';
import { isStillAside, keptFolders, type Move, moveEntries } from './aside';
import { removeSocketDir } from './configure';
import {
  currentJournal,
  dropJournal,
  isLockedOut,
  type Journal,
  mayHoldNewData,
  reached,
  readJournals,
  saveJournal,
  unfinishedRecovery,
  withRecoveryLock,
} from './journal';
import { recoveryLog } from './replay';
import { type RecoveryName, type RecoveryState, stateOf } from './steps';
import { disclaimerOf } from './timeline';
import { walFolderOf } from './wal';

export interface Rollback {
  id: string;
  pgdata: string;
  started: boolean;
  /** Where the recovered data went, if anything could have been written to it. */
  keptAt: string[];
  notes: string[];
}

function undoneFolder({ to }: Move): string {
  return `${to}-undone`;
}

function undoneWal({ oldWal, moves }: Journal): string | null {
  const move = moves.find(({ to }) => `${oldWal}/`.startsWith(`${to}/`));
  return move && oldWal ? undoneFolder(move) + oldWal.slice(move.to.length) : null;
}

/** The recovery that `accept` and `rollback` would act on. */
export async function pendingRecovery({ cluster }: Context): Promise<RecoveryState | null> {
  // A copy that has become the cluster replaced nothing.
  const journals = (await readJournals(pgdataOf(cluster))).filter(({ request }) => !request.copy);
  const journal = currentJournal(journals) ?? journals.at(-1);
  return journal ? stateOf(journal) : null;
}

/** Records that the timeline from before a recovery is the live one, so that no later plan follows the recovery's. */
async function disown(context: Context, journal: Journal, kind: TimelineRecord['kind']): Promise<void> {
  const record = await disclaimerOf(journal, kind);
  if (record) await recordTimeline(await openStore(context.cluster, journal.plan.system.systemId), record);
}

function describeInPlace(journal: Journal, running: boolean): string {
  const { pgdata, request, moves } = journal;
  if (moves.every(({ state }) => state === 'pending')) {
    return running
      ? 'The server is running, and its data is untouched.'
      : 'The server is stopped, and its data is untouched.\nStart it again with: pgtide rollback';
  }
  const orAccept = reached(journal, 'recovered') ? ['Or open it as it is with: pgtide accept'] : [];
  if (request.delta) {
    return [
      `The server is stopped. ${pgdata} is overwritten, in whole or in part, and its old WAL is in ${journal.oldWal}.`,
      'Mend the cause, and run the restore again.',
      ...orAccept,
    ].join('\n');
  }
  const kept = keptFolders(moves);
  if (moves.some(({ state }) => state !== 'done')) {
    return `The server is stopped. Its data is whole, but partly moved to ${kept.join(' and ')}.\nPut it back with: pgtide rollback`;
  }
  return [
    `The server is stopped, and ${pgdata} holds an unfinished recovery that no user has been let into.`,
    kept.length > 0
      ? `The old data is whole in ${kept.join(' and ')}.\nPut it back with: pgtide rollback`
      : 'There was no old data.',
    'Or mend the cause, and run the restore again.',
    ...orAccept,
  ].join('\n');
}

/** After a failure or a cancellation: leaves no locked server running, and says exactly where things stand. */
export async function abandonRecovery(context: Context, { id, to }: RecoveryName): Promise<string> {
  const pgdata = to ?? pgdataOf(context.cluster);
  if (!(await readJournals(pgdata)).some((journal) => journal.id === id)) return 'Nothing was changed.';
  return withRecoveryLock(pgdata, context.job, async () => {
    const journal = currentJournal(await readJournals(pgdata));
    if (journal?.id !== id || reached(journal, 'open')) return '';
    const locked = journal.socketDir !== undefined && (await findPostmaster(pgdata))?.socketDir === journal.socketDir;
    const log = await logTail(recoveryLog(journal));
    if (locked) await stopPostgres(pgdata, 'fast', context.job.signal);
    await removeSocketDir(journal);
    // The repository may be the very thing that failed.
    await openStore(context.cluster, journal.plan.system.systemId).then(
      (store) => releaseLease(store, id),
      () => undefined,
    );
    // Once the lock-out is lifted, anyone may start the server and write on its timeline.
    if (await isLockedOut(journal)) await disown(context, journal, 'failure').catch(() => undefined);
    const again = (await mayHoldNewData(journal)) ? 'and' : 'or';
    const standing = to
      ? `${to} holds an unfinished copy, which is stopped. Remove it, ${again} run the restore again. The source is untouched.`
      : describeInPlace(journal, (await findPostmaster(pgdata)) !== null);
    if (journal.phase === 'planned' && journal.moves.every(({ state }) => state === 'pending'))
      await dropJournal(journal);
    return log ? `The server's log, ${recoveryLog(journal)}, ends:\n${log}\n${standing}` : standing;
  });
}

async function requireUndoable(journal: Journal): Promise<void> {
  const touched = journal.moves.some(({ state }) => state !== 'pending');
  const hint = 'To go to another moment, such as the one before that recovery, run "pgtide restore".';
  if (touched && journal.request.delta) {
    throw new PgtideError('refused', `Recovery ${journal.id} used --delta, which overwrote the old data.`, hint);
  }
  if (touched && !journal.moves[0]?.held) {
    throw new PgtideError(
      'refused',
      `${journal.pgdata} was empty before recovery ${journal.id}, so there is nothing to put back.`,
      hint,
    );
  }
  if (journal.freeing || !(await isStillAside(journal.moves))) {
    throw new PgtideError('refused', `The old data is no longer in ${keptFolders(journal.moves).join(' and ')}.`, hint);
  }
}

/** Each move first clears its folder of the recovered data, and then returns; the journal says how far it came. */
async function putBack(journal: Journal): Promise<void> {
  for (const move of journal.moves) {
    if (move.state === 'done') await moveEntries(move, move.from, undoneFolder(move));
    if (move.state !== 'pending') move.state = 'returning';
    await saveJournal(journal);
  }
  for (const move of journal.moves.toReversed()) {
    await moveEntries(move, move.to, move.from, true);
    await rmdir(move.to).catch(() => undefined);
    if (!journal.keepUndone) await rm(undoneFolder(move), { recursive: true, force: true });
  }
}

/** Puts the old data back, and starts it if it was running. Safe to repeat; it works with the repository down. */
export function rollBack(context: Context, { id }: RecoveryName): Promise<Rollback> {
  const { cluster, job } = context;
  const pgdata = pgdataOf(cluster);
  return withRecoveryLock(pgdata, job, async () => {
    const journals = await readJournals(pgdata);
    const journal = journals.find((other) => other.id === id);
    if (!journal?.previous || (journal.phase !== 'undone' && journal !== currentJournal(journals))) {
      const hint = 'Run "pgtide rollback" without --recovery to undo the last one.';
      throw new PgtideError('refused', `Recovery ${id} is not the last one of cluster ${cluster.name}.`, hint);
    }
    const notes: string[] = [];
    const note = (what: string) => (error: unknown) => void notes.push(`${what} ${messageOf(error)}`);
    if (!reached(journal, 'undoing')) {
      await requireUndoable(journal);
      const replaced = journal.moves.some(({ state }) => state === 'done');
      // A server that was told to stop must be gone before it can be started again.
      if (replaced || journal.phase === 'stopping') await stopCluster(context);
      journal.keepUndone = replaced && (await mayHoldNewData(journal));
      if (journal.keepUndone) {
        const salvage = async (): Promise<void> =>
          salvageWal(await openStore(cluster, journal.plan.system.systemId), walFolderOf(journal));
        await salvage().catch(note("The recovered server's last WAL could not be archived."));
        await disown(context, journal, 'rollback').catch(
          note('The rollback could not be recorded in the repository; take a backup soon.'),
        );
      }
      await saveJournal(Object.assign(journal, { phase: 'undoing' }));
    }
    if (journal.phase === 'undoing') {
      await putBack(journal);
      await removeSocketDir(journal);
      await restoreAgent(context).catch(note('The WAL agent could not be set up for the old data; run "pgtide init".'));
      await openStore(cluster, journal.plan.system.systemId).then(
        (store) => releaseLease(store, id),
        () => undefined,
      );
      await saveJournal(Object.assign(journal, { phase: 'undone' }));
    }
    const { running, bin, launch } = journal.previous;
    if (running) await startCluster(context, bin, launch);
    const earlier = await unfinishedRecovery(pgdata);
    if (earlier)
      notes.push(`It is what recovery ${earlier.id} left unfinished. "pgtide rollback" once more undoes that too.`);
    return {
      id,
      pgdata,
      started: running,
      keptAt: journal.keepUndone ? journal.moves.map(undoneFolder).filter((folder) => existsSync(folder)) : [],
      notes,
    };
  });
}

/** Receipts of the recovered server must not vouch for the old one's segments. */
async function restoreAgent({ cluster }: Context): Promise<void> {
  const pgdata = pgdataOf(cluster);
  await clearSpool(pgdata);
  const settings = await readAgentSettings(pgdata).catch(() => null);
  if (settings && settings.system.systemId === (await findControl(pgdata))?.system.systemId) {
    return installAgent(pgdata, { ...settings, expected: undefined });
  }
  await installAgent(pgdata, agentSettings(cluster, (await openSite(cluster)).store, true));
}

/** Removes what recoveries and rollbacks up to this one have set aside, once its WAL is in the repository. */
export function freeOldData(
  context: Context,
  { id }: RecoveryName,
): Promise<{ freedBytes: number; removed: string[] }> {
  const pgdata = pgdataOf(context.cluster);
  return withRecoveryLock(pgdata, context.job, async () => {
    const journals = await readJournals(pgdata);
    const result = { freedBytes: 0, removed: [] as string[] };
    if (!journals.some((journal) => journal.id === id)) return result;
    const current = currentJournal(journals);
    if (current && (current.phase !== 'open' || current.id !== id)) {
      const hint = 'Finish it by running the restore again, or undo it with "pgtide rollback".';
      throw new PgtideError('refused', `Recovery ${current.id} has not finished, so the old data stays.`, hint);
    }
    if (!(await findControl(pgdata))) {
      throw new PgtideError(
        'refused',
        `${pgdata} holds no sound cluster now, so the old data stays.`,
        'Restore or roll back first.',
      );
    }
    for (const journal of journals) {
      const store = await openStore(context.cluster, journal.plan.system.systemId);
      const undone = journal.phase === 'undone';
      const wal = undone ? undoneWal(journal) : journal.oldWal;
      if (wal) await salvageWal(store, wal);
      // From here on a rollback would put back a part of the old data, so it is ruled out first.
      await saveJournal(Object.assign(journal, { freeing: true }));
      for (const folder of journal.moves
        .map((move) => (undone ? undoneFolder(move) : move.to))
        .filter((path) => existsSync(path))) {
        result.freedBytes += await sizeOf(folder);
        await rm(folder, { recursive: true, force: true });
        result.removed.push(folder);
      }
      await dropJournal(journal);
    }
    return result;
  });
}
