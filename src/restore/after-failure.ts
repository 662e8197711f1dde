import { type Context, pgdataOf } from '../cluster/context';
import { currentJournal, reached, readJournals, withRecoveryLock } from '../cluster/journals';
import { isLockedOut } from '../cluster/unfinished-recovery';
import { findPostmaster, logTail, stopPostgres } from '../postgres/server';
import { releaseLease } from '../repository/records/leases';
import { succeeds } from '../system/async';
import { isTouched } from './files/set-aside';
import { isFenced } from './group/fence';
import { dropJournal, type Journal, keptFolders, mayHoldNewData, openStoreOf, saveJournal } from './journal';
import { abandonTimeline } from './record-timeline';
import { recoveryLog } from './replay/watch';
import { releaseRewind } from './rewind/roll-back';
import { removeSocketDir } from './settings/recovery-settings';
import type { RecoveryName } from './state';

function describeInPlace(journal: Journal, running: boolean): string {
  const { pgdata, request, moves } = journal;
  if (!isTouched(moves)) {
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
  if (request.rewind) {
    return [
      `The server is stopped, and ${pgdata} holds an unfinished rewind that no user has been let into.`,
      `What it has overwritten is saved in ${journal.rewind?.folder}.\nPut the old data back with: pgtide rollback`,
      'Or mend the cause, and run the restore again.',
      ...orAccept,
    ].join('\n');
  }
  const kept = keptFolders(journal);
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
  if (!(await readJournals<Journal>(pgdata)).some((journal) => journal.id === id)) return 'Nothing was changed.';
  return withRecoveryLock(pgdata, context.job, async () => {
    const journal = currentJournal(await readJournals<Journal>(pgdata));
    if (journal?.id !== id || reached(journal, 'open')) return '';
    const locked = journal.socketDir !== undefined && (await findPostmaster(pgdata))?.socketDir === journal.socketDir;
    const log = await logTail(recoveryLog(journal));
    if (locked) await stopPostgres(pgdata, 'fast', context.job.signal);
    await removeSocketDir(journal);
    // The repository may be the very thing that failed.
    await succeeds(openStoreOf(context.cluster, journal).then((store) => releaseLease(store, id)));
    // Once the lock-out is lifted, anyone may start the server and write on its timeline.
    if (await isLockedOut(journal)) await abandonTimeline(context, journal).catch(() => undefined);
    const again = (await mayHoldNewData(journal)) ? 'and' : 'or';
    const whereItStands = to
      ? `${to} holds an unfinished copy, which is stopped. Remove it, ${again} run the restore again. The source is untouched.`
      : describeInPlace(journal, (await findPostmaster(pgdata)) !== null);
    if (journal.rewind && !isTouched(journal.moves))
      await releaseRewind(journal.rewind, () => openStoreOf(context.cluster, journal));
    // A fence is from an earlier try, and a rollback needs a journal to lift it.
    if (journal.phase === 'planned' && !isTouched(journal.moves) && !(await isFenced(pgdata)))
      await dropJournal(journal);
    // Without the note, on a full disk, it passes for paused, which is a problem too.
    else await saveJournal(Object.assign(journal, { failed: true })).catch(() => undefined);
    return log ? `The server's log, ${recoveryLog(journal)}, ends:\n${log}\n${whereItStands}` : whereItStands;
  });
}
