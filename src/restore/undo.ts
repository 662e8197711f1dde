import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { clearSpool, installAgent, readAgentSettings } from '../archive/agent/install';
import { agentSettings, type Context, openSite, openStore, pgdataOf } from '../archive/context';
import { salvageWal } from '../archive/local-wal';
import { startCluster, stopCluster } from '../archive/service';
import { messageOf, PgtideError, isPgtideError } from '../errors';
import { findControl } from '../postgres/control';
import type { SavedConfig } from '../postgres/settings/collect';
import { releaseLease } from '../repository/leases';
import {
  copyConfigTo,
  isStillAside,
  isTouched,
  keptFolders,
  moveEntries,
  removeEmptied,
  requireIdle,
  undoneFolder,
} from './aside';
import { removeSocketDir } from './configure';
import {
  currentJournal,
  type Journal,
  mayHoldNewData,
  reached,
  readJournals,
  saveJournal,
  unfinishedRecovery,
  withRecoveryLock,
} from './journal';
import { beginTimelineAbove, endPromotion } from './new-timeline';
import { type RecoveryName, type RecoveryState, stateOf } from './steps';
import { disclaimerOf, recordRollback } from './timeline';
import { walFolderOf } from './wal';

export interface Rollback {
  id: string;
  pgdata: string;
  started: boolean;
  /** Where the recovered data went, if anything could have been written to it. */
  keptAt: string[];
  notes: string[];
}

/**
 * The recovery that a decision is about. A rollback that is repeated stays with the recovery that it undid, and reaches
 * the one before only if that is unfinished.
 */
export async function pendingRecovery(
  { cluster }: Context,
  { decision }: { decision: string },
): Promise<RecoveryState | null> {
  const pgdata = pgdataOf(cluster);
  // A copy that has become the cluster replaced nothing.
  const journals = (await readJournals(pgdata)).filter(({ request }) => !request.copy);
  const staysPut = decision === 'rollback' && !(await unfinishedRecovery(pgdata));
  const journal = (staysPut ? undefined : currentJournal(journals)) ?? journals.at(-1);
  return journal ? stateOf(journal) : null;
}

async function requireUndoable(journal: Journal): Promise<void> {
  const touched = isTouched(journal.moves);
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
async function putBack(journal: Journal, old: SavedConfig): Promise<void> {
  for (const move of journal.moves) {
    if (move.state === 'done') await moveEntries(move, move.from, undoneFolder(move));
    if (move.state === 'done' && move.dataAnd) await copyConfigTo(undoneFolder(move), journal.launch.config);
    if (move.state !== 'pending') move.state = 'returning';
    await saveJournal(journal);
  }
  for (const move of journal.moves.toReversed()) {
    await moveEntries(move, move.to, move.from, true);
    await removeEmptied(move.to, move.dataAnd ? old : { ...old, files: [] });
    if (!journal.keepUndone) await rm(undoneFolder(move), { recursive: true, force: true });
  }
}

/** Never fails a rollback, and gives notes instead. */
async function leaveAbandonedTimeline(context: Context, journal: Journal): Promise<string[]> {
  const { abandons, plan } = journal;
  if (abandons === undefined) return [];
  let why = '';
  const timeline = await beginTimelineAbove(journal, abandons, context.job).catch((error: unknown) => {
    why = ` ${messageOf(error)}`;
    return null;
  });
  const notes = [
    timeline
      ? `The old data goes on with timeline ${timeline}, so that standbys and other tools do not follow the abandoned timeline ${abandons}.`
      : `The old data stays on timeline ${plan.liveTimeline}.${why} Other tools than pgtide follow the abandoned timeline ${abandons}, unless you set recovery_target_timeline = ${plan.liveTimeline}.`,
  ];
  await recordRollback(context, journal, timeline ?? plan.liveTimeline).catch((error: unknown) =>
    notes.push(`The rollback could not be recorded in the repository; take a backup soon. ${messageOf(error)}`),
  );
  return notes;
}

async function describeEarlier(pgdata: string): Promise<string[]> {
  const earlier = currentJournal(await readJournals(pgdata));
  if (!earlier || earlier.request.copy) return [];
  return (await unfinishedRecovery(pgdata))
    ? [`It is what recovery ${earlier.id} left unfinished. "pgtide rollback" once more undoes that too.`]
    : [`It comes from an earlier recovery. "pgtide rollback --recovery ${earlier.id}" undoes that too.`];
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
    const replaced = journal.moves.some(({ state }) => state === 'done');
    if (journal.phase === 'undone') notes.push(`Recovery ${id} had been rolled back already.`);
    else await requireIdle(journal.moves);
    if (journal.phase === 'undoing' && isTouched(journal.moves)) {
      // Since the last attempt, a reboot may have started the recovered server, and let users write to it.
      await stopCluster(context);
      await endPromotion(journal);
      journal.keepUndone ||= replaced;
    }
    if (!reached(journal, 'undoing')) {
      await requireUndoable(journal);
      // A server that was told to stop must be gone before it can be started again.
      if (replaced || journal.phase === 'stopping') await stopCluster(context);
      journal.keepUndone = replaced && (await mayHoldNewData(journal));
      if (journal.keepUndone) {
        const salvage = async (): Promise<void> =>
          salvageWal(await openStore(cluster, journal.plan.system.systemId), walFolderOf(journal));
        await salvage().catch(note("The recovered server's last WAL could not be archived."));
        journal.abandons = (await disclaimerOf(journal, 'rollback'))?.abandons ?? undefined;
      }
      await saveJournal(Object.assign(journal, { phase: 'undoing' }));
    }
    if (journal.phase === 'undoing') {
      await putBack(journal, journal.previous.launch.config).catch((error: unknown) => {
        if (isPgtideError(error)) throw error;
        const hint = 'Do not start PostgreSQL. Mend the cause, and run "pgtide rollback" again.';
        throw new PgtideError('unavailable', `The old data is not back in ${pgdata} yet. ${messageOf(error)}`, hint);
      });
      notes.push(...(await leaveAbandonedTimeline(context, journal)));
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
    notes.push(...(await describeEarlier(pgdata)));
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
    return installAgent(pgdata, { ...settings, expected: undefined, onlyExpected: undefined });
  }
  await installAgent(pgdata, agentSettings(cluster, (await openSite(cluster)).store, true));
}
