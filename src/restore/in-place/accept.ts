import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { salvageWal } from '../../archive/local-wal';
import { type Context, pgdataOf } from '../../cluster/context';
import { currentJournal, readJournals, withRecoveryLock } from '../../cluster/journals';
import { refused } from '../../errors';
import { findControl } from '../../postgres/control';
import { sizeOf } from '../../system/disk';
import { requireIdle, rolledBackFolder } from '../files/set-aside';
import { rolledBackWal } from '../files/unarchived-wal';
import { dropJournal, type Journal, openStoreOf, rewindFolders, saveJournal } from '../journal';
import { releaseRewind } from '../rewind/roll-back';
import type { RecoveryName } from '../state';

/** Removes what recoveries and rollbacks up to this one have set aside, once its WAL is in the repository. */
export function freeOldData(
  context: Context,
  { id }: RecoveryName,
): Promise<{ freedBytes: number; removed: string[] }> {
  const pgdata = pgdataOf(context.cluster);
  return withRecoveryLock(pgdata, context.job, async () => {
    const journals = await readJournals<Journal>(pgdata);
    const result = { freedBytes: 0, removed: [] as string[] };
    if (!journals.some((journal) => journal.id === id)) return result;
    const current = currentJournal(journals.filter(({ request }) => !request.copy));
    if (current && (current.phase !== 'open' || current.id !== id)) {
      const hint = 'Finish it by running the restore again, or undo it with "pgtide rollback".';
      throw refused(`Recovery ${current.id} has not finished, so the old data stays.`, hint);
    }
    if (!(await findControl(pgdata))) {
      throw refused(`${pgdata} holds no sound cluster now, so the old data stays.`, 'Restore or roll back first.');
    }
    await requireIdle(journals.flatMap(({ moves }) => moves));
    for (const journal of journals) {
      const store = await openStoreOf(context.cluster, journal);
      const undone = journal.phase === 'undone';
      const wal = undone ? rolledBackWal(journal) : journal.oldWal;
      if (wal) await salvageWal(store, wal);
      // From here on a rollback would put back a part of the old data, so it is ruled out first.
      await saveJournal(Object.assign(journal, { freeing: true }));
      const folders = [
        ...(journal.rewind ? rewindFolders(journal.rewind) : []),
        ...journal.moves.map((move) => (undone ? rolledBackFolder(move) : move.to)),
      ];
      for (const folder of folders.filter((path) => existsSync(path))) {
        result.freedBytes += await sizeOf(folder);
        await rm(folder, { recursive: true, force: true });
        result.removed.push(folder);
      }
      if (journal.rewind) await releaseRewind(journal.rewind, () => Promise.resolve(store));
      await dropJournal(journal);
    }
    return result;
  });
}
