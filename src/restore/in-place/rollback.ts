import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { clearSpool, installAgent, readAgentSettings } from '../../archive/agent/install';
import { agentEnvironment, agentSettings } from '../../archive/agent-settings';
import { salvageWal } from '../../archive/local-wal';
import { type Context, pgdataOf } from '../../cluster/context';
import { currentJournal, reached, readJournals, withRecoveryLock } from '../../cluster/journals';
import { openLocalCluster } from '../../cluster/open-store';
import { startCluster, stopCluster } from '../../cluster/start-stop';
import { unfinishedRecovery } from '../../cluster/unfinished-recovery';
import { isPgtideError, messageOf, PgtideError, refused } from '../../errors';
import { findControl } from '../../postgres/control';
import type { SavedConfig } from '../../postgres/settings/saved-config';
import { releaseLease } from '../../repository/records/leases';
import type { Store } from '../../repository/store';
import { succeeds } from '../../system/async';
import { isWithin, realPlace } from '../../system/disk';
import { removeTemporaries } from '../../system/files';
import { removeControlFile } from '../files/folders';
import {
  copyConfigTo,
  isStillAside,
  isTouched,
  moveEntries,
  removeEmptied,
  requireIdle,
  rolledBackFolder,
} from '../files/set-aside';
import { walFolderOf } from '../files/unarchived-wal';
import { fence } from '../group/fence';
import { type Journal, keptFolders, mayHoldNewData, openStoreOf, type Rewind, saveJournal } from '../journal';
import { tablespacesOf } from '../preflight/destination';
import { enabledSubscriptions } from '../preflight/running-server';
import { abandonmentOf } from '../record-timeline';
import { type FromBackup, hasOverwritten, needsBackup, provePagesFromBackup, requireOldData } from '../rewind/old-data';
import { releaseRewind, returnOldData } from '../rewind/roll-back';
import { TO_GO_ELSEWHERE } from '../rewind/saved';
import { removeSocketDir } from '../settings/recovery-settings';
import { type RecoveryName, type RecoveryState, stateOf } from '../state';
import { prepareOldData } from './after-rollback';
import { endPromotion } from './new-timeline';

export interface Rollback {
  id: string;
  pgdata: string;
  started: boolean;
  /** Where the recovered data went, if anything could have been written to it. */
  keptAt: string[];
  group?: RecoveryState['group'];
  notes: string[];
}

/**
 * The recovery that a decision is about. A rollback that is repeated stays with the recovery that it undid, and reaches
 * the one before only if that is unfinished.
 */
export async function pendingRecovery(
  context: Context,
  { decision }: { decision: string },
): Promise<RecoveryState | null> {
  const pgdata = pgdataOf(context.cluster);
  // A copy that has become the cluster replaced nothing.
  const journals = (await readJournals<Journal>(pgdata)).filter(({ request }) => !request.copy);
  const staysPut = decision === 'rollback' && !(await unfinishedRecovery<Journal>(pgdata));
  const journal = (staysPut ? undefined : currentJournal(journals)) ?? journals.at(-1);
  // A rollback ends a recovery that is running or held, so one that would be refused is refused here.
  if (decision === 'rollback' && journal?.rewind && isTouched(journal.moves) && !reached(journal, 'open'))
    await requireOldData(context, journal, journal.rewind);
  return journal ? stateOf(journal) : null;
}

async function requireCanRollBack(journal: Journal): Promise<void> {
  const touched = isTouched(journal.moves);
  if (touched && journal.request.delta) {
    throw refused(`Recovery ${journal.id} used --delta, which overwrote the old data.`, TO_GO_ELSEWHERE);
  }
  if (touched && !journal.moves[0]?.held) {
    throw refused(
      `${journal.pgdata} was empty before recovery ${journal.id}, so there is nothing to put back.`,
      TO_GO_ELSEWHERE,
    );
  }
  if (journal.freeing || !(await isStillAside(journal.moves))) {
    throw refused(
      `The old data is no longer in ${keptFolders({ moves: journal.moves }).join(' and ')}.`,
      TO_GO_ELSEWHERE,
    );
  }
}

/** Throws what a rollback would be refused with, and changes nothing. */
export async function requireOldDataThere(context: Context, journal: Journal): Promise<void> {
  if (reached(journal, 'undoing')) return;
  await requireCanRollBack(journal);
  if (journal.rewind && isTouched(journal.moves)) await requireOldData(context, journal, journal.rewind);
}

/** Each move first clears its folder of the recovered data, and then returns; the journal says how far it came. */
async function putBack(context: Context, journal: Journal, old: SavedConfig, from?: FromBackup): Promise<void> {
  const rewound = isTouched(journal.moves) ? journal.rewind : undefined;
  if (rewound && !rewound.hasReturned) await removeControlFile(journal.pgdata);
  for (const move of journal.moves) {
    if (move.state === 'done') await moveEntries(move, move.from, rolledBackFolder(move));
    if (move.state === 'done' && move.dataAnd) await copyConfigTo(rolledBackFolder(move), journal.launch.config);
    if (move.state !== 'pending') move.state = 'returning';
    await saveJournal(journal);
  }
  for (const move of journal.moves.toReversed()) {
    await moveEntries(move, move.to, move.from, true);
    await removeEmptied(move.to, move.dataAnd ? old : { ...old, files: [] });
    if (!journal.keepUndone) await rm(rolledBackFolder(move), { recursive: true, force: true });
  }
  if (rewound) await returnOldData(context, journal, rewound, from);
  for (const folder of ['.', 'global']) await removeTemporaries(join(journal.pgdata, folder));
}

async function describeEarlier(pgdata: string): Promise<string[]> {
  const earlier = currentJournal(await readJournals<Journal>(pgdata));
  if (!earlier || earlier.request.copy) return [];
  return (await unfinishedRecovery<Journal>(pgdata))
    ? [`It is what recovery ${earlier.id} left unfinished. "pgtide rollback" once more undoes that too.`]
    : [
        `The data now in place is itself the result of an earlier recovery. "pgtide rollback --recovery ${earlier.id}" undoes that too.`,
      ];
}

/** `spaces` are those that the recovered server had. */
async function describeLeftTablespaces({ pgdata, tablespaces }: Journal, spaces: string[]): Promise<string[]> {
  const known = [...(await tablespacesOf(pgdata)), ...(await Promise.all(Object.values(tablespaces).map(realPlace)))];
  const real = await realPlace(pgdata);
  return spaces
    .filter((folder) => !known.includes(folder) && !isWithin(folder, `${real}/pg_tblspc`))
    .map(
      (folder) =>
        `The recovered server made a tablespace in ${folder}. The old data does not use it, and pgtide leaves its files for you to remove.`,
    );
}

/** Stops the recovered server, and stores its last WAL. From the moment of the stop, the journal shows the rollback. */
async function stopRecovered(context: Context, journal: Journal, store: () => Promise<Store>): Promise<string[]> {
  const before = { ...journal };
  const replaced = journal.moves.some(({ state }) => state === 'done');
  const isResumed = journal.phase === 'undoing';
  if (journal.phase === 'open' && !journal.request.member)
    journal.subscribed = await enabledSubscriptions(context, journal);
  if (replaced) await saveJournal(Object.assign(journal, { phase: 'undoing' }));
  // Since an earlier attempt, a reboot may have started a server. One that was told to stop must be gone before it starts again.
  if (isResumed ? isTouched(journal.moves) : replaced || before.phase === 'stopping') await stopCluster(context);
  await endPromotion(journal);
  const notes: string[] = [];
  if (replaced && (isResumed || (await mayHoldNewData(before)))) {
    journal.keepUndone = true;
    await store()
      .then((open) => salvageWal(open, walFolderOf(journal)))
      .catch((error: unknown) =>
        notes.push(`The recovered server's last WAL could not be archived. ${messageOf(error)}`),
      );
    journal.abandons ??= (await abandonmentOf(journal, 'rollback'))?.abandons ?? undefined;
  }
  await saveJournal(Object.assign(journal, { phase: 'undoing' }));
  return notes;
}

/** As long as the recovered data is whole, a rollback that cannot succeed leaves things as it found them. */
async function proveOrCallOff(context: Context, journal: Journal, rewind: Rewind): Promise<FromBackup> {
  try {
    return await provePagesFromBackup(context, journal, rewind);
  } catch (error) {
    if (context.job.signal.aborted || !(await findControl(journal.pgdata))) throw error;
    await saveJournal(Object.assign(journal, { phase: rewind.undoneFrom }));
    const isOpen = journal.phase === 'open' && !journal.request.member;
    if (isOpen) await startCluster(context, journal.bin, journal.launch);
    const standing = `The recovered data is as it was, and its server is ${isOpen ? 'running again' : 'stopped'}.`;
    throw refused(`${messageOf(error)}\n${standing}`, isPgtideError(error) ? error.hint : undefined);
  }
}

/**
 * Puts the old data back, and starts it if it was running or, in a group, if it `leads`. Safe to repeat. Only that of a
 * rewind may need the repository.
 */
export function rollBack(context: Context, { id, leads }: RecoveryName & { leads?: boolean }): Promise<Rollback> {
  const { cluster, job } = context;
  const pgdata = pgdataOf(cluster);
  return withRecoveryLock(pgdata, job, async () => {
    const journals = await readJournals<Journal>(pgdata);
    const journal = journals.find((other) => other.id === id);
    if (!journal?.previous || (journal.phase !== 'undone' && journal !== currentJournal(journals))) {
      const hint = 'Run "pgtide rollback" without --recovery to undo the last one.';
      throw refused(`Recovery ${id} is not the last one of cluster ${cluster.name}.`, hint);
    }
    if ((journal.request.member ?? cluster.patroni) && leads === undefined) {
      const hint = journal.request.member ? 'Run "pgtide rollback" on a member, without --host.' : TO_GO_ELSEWHERE;
      throw refused(`Patroni manages ${pgdata}, so recovery ${id} cannot be rolled back on this member alone.`, hint);
    }
    const hasLed = journal.leadsRollback;
    journal.leadsRollback = leads;
    // Opened once, so that a repository that is down costs its retries only once.
    let opened: Promise<Store> | undefined;
    const store = (): Promise<Store> => (opened ??= openStoreOf(cluster, journal));
    const notes: string[] = [];
    if (journal.phase === 'undone' && leads && !hasLed) {
      // The member that was to lead has been left out since.
      journal.undoNotes = await prepareOldData(journal, store);
      await saveJournal(journal);
      notes.push(...journal.undoNotes);
    } else if (journal.phase === 'undone')
      notes.push(...(leads ? [] : [`Recovery ${id} had been rolled back already.`]), ...(journal.undoNotes ?? []));
    else {
      await requireIdle(journal.moves);
      await requireOldDataThere(context, journal);
      const rewound = isTouched(journal.moves) ? journal.rewind : undefined;
      if (rewound && journal.phase !== 'undoing') {
        Object.assign(rewound, {
          needsBackup: needsBackup(journal, rewound),
          hasReturned: !hasOverwritten(journal),
          undoneFrom: journal.phase,
        });
      }
      notes.push(...(await stopRecovered(context, journal, store)));
      const from =
        rewound?.needsBackup && !rewound.hasReturned ? await proveOrCallOff(context, journal, rewound) : undefined;
      const spaces = await tablespacesOf(pgdata);
      await putBack(context, journal, journal.previous.launch.config, from).catch((error: unknown) => {
        if (isPgtideError(error)) throw error;
        const hint = 'Do not start PostgreSQL. Mend the cause, and run "pgtide rollback" again.';
        throw new PgtideError('unavailable', `The old data is not back in ${pgdata} yet. ${messageOf(error)}`, hint);
      });
      notes.push(...(await describeLeftTablespaces(journal, spaces)));
      if (rewound && journal.abandons !== undefined)
        notes.push(
          `Of the recovered data only the WAL is kept. "pgtide restore --timeline ${journal.abandons} --to DIR" gives a copy, without rows of unlogged tables or later ALTER SYSTEM settings. "pgtide accept" frees the room that this WAL takes in the data directory.`,
        );
      if (leads === false) await fence(pgdata);
      else notes.push(...(await prepareOldData(journal, store)));
      await removeSocketDir(journal);
      await restoreAgent(context).catch((error: unknown) =>
        notes.push(`The WAL agent could not be set up for the old data; run "pgtide init". ${messageOf(error)}`),
      );
      await succeeds(store().then((open) => releaseLease(open, id)));
      await saveJournal(Object.assign(journal, { phase: 'undone', undoNotes: [...notes] }));
    }
    if (journal.rewind && !(await releaseRewind(journal.rewind, store)))
      notes.push(
        `Backup ${journal.rewind.backup.id} may still be pinned, since a repository did not answer. "pgtide accept" lifts that pin.`,
      );
    const { bin, launch } = journal.previous;
    const running = leads ?? journal.previous.running;
    if (running) await startCluster(context, bin, launch);
    notes.push(...(await describeEarlier(pgdata)));
    return {
      id,
      pgdata,
      started: running,
      keptAt:
        journal.keepUndone && !journal.rewind
          ? journal.moves.map(rolledBackFolder).filter((folder) => existsSync(folder))
          : [],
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
    return installAgent(pgdata, {
      ...settings,
      environment: agentEnvironment(cluster),
      expected: undefined,
      onlyExpected: undefined,
    });
  }
  await installAgent(pgdata, agentSettings(cluster, (await openLocalCluster(cluster)).store, true));
}
