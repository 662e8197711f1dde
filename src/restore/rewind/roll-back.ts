import { rm, truncate } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Context } from '../../cluster/context';
import { readJournals } from '../../cluster/journals';
import { refused } from '../../errors';
import { CONTROL_FILE } from '../../postgres/control';
import { releasePin } from '../../repository/records/pins';
import type { Store } from '../../repository/store';
import { mapLimited, succeeds } from '../../system/async';
import { syncPath, unlessAbsent } from '../../system/files';
import { restoreFiles } from '../files/restore';
import { isTouched, untouchedNames } from '../files/set-aside';
import { Syncer } from '../files/syncer';
import { type Journal, recoveryFolder, type Rewind, rewindFolders, saveJournal } from '../journal';
import type { FromBackup } from './old-data';
import { moveStrays, readPack, requireSaved, type Saved } from './saved';

/** What a recovery writes before any server runs, beside the backup's files. */
const WRITTEN_FOR_START = [CONTROL_FILE, 'recovery.conf', 'recovery.signal', 'standby.signal'];

/**
 * Gives the files that the backup has their old content, and removes all else that the recovery and its server made.
 * Safe to repeat; once the journal says that it is done, the strays may return, and it never runs again.
 */
async function returnOldPages(
  context: Context,
  journal: Journal,
  rewind: Rewind,
  saved: Saved,
  from?: FromBackup,
): Promise<void> {
  const { pgdata } = journal;
  if (from) {
    const { backup, tablespaces } = rewind;
    const [untouched, scratch] = [
      [...saved.foreign, ...(await untouchedNames(pgdata, []))],
      recoveryFolder(journal, 'returned'),
    ];
    const known = { pages: from.pages, isCleared: false };
    await restoreFiles(
      { store: from.store, backup, pgdata, tablespaces, untouched, scratch, delta: true, known },
      context.pool,
      context.job,
    );
  }
  const changed = saved.files.filter(({ size }) => size !== null);
  await readPack(context, pgdata, rewind, saved, true);
  await mapLimited(changed, 4, ({ path, size }) => truncate(join(pgdata, path), size!));
  await new Syncer(pgdata).sync(changed.map(({ path }) => path));
  // A tablespace's folder goes before the link that leads to it.
  const made = [...WRITTEN_FOR_START, ...saved.made]
    .sort((a, b) => b.length - a.length)
    .map((path) => join(pgdata, path));
  for (const path of made) await rm(path, { recursive: true, force: true });
  await mapLimited([...new Set(made.map(dirname))], 4, (folder) => unlessAbsent(syncPath(folder)));
  rewind.hasReturned = true;
  await saveJournal(journal);
}

/** Safe to repeat. The old WAL is back already. */
export async function returnOldData(
  context: Context,
  journal: Journal,
  rewind: Rewind,
  from?: FromBackup,
): Promise<void> {
  const saved = await requireSaved(rewind);
  if (!rewind.hasReturned) await returnOldPages(context, journal, rewind, saved, from);
  await moveStrays(journal.pgdata, rewind, saved, 'back');
}

/** Gives up what a rewind keeps: its folders, and its pin on the backup. False if the pin stays, which only costs space. */
export async function releaseRewind(rewind: Rewind, open: () => Promise<Store>): Promise<boolean> {
  for (const folder of rewindFolders(rewind)) await rm(folder, { recursive: true, force: true });
  return succeeds(open().then((store) => releasePin(store, rewind.backup.id, rewind.id)));
}

/** Throws if the rollback of a rewind in this data directory depends on the backup. */
export async function requireNoRewindFrom(pgdata: string, backup: string): Promise<void> {
  const journals = await readJournals<Journal>(pgdata).catch(() => []);
  if (
    !journals.some(({ rewind, phase, moves }) => rewind?.backup.id === backup && phase !== 'undone' && isTouched(moves))
  )
    return;
  throw refused(
    `Backup ${backup} stays pinned, because the rollback of a rewind needs it.`,
    'Run "pgtide accept" or "pgtide rollback" first. Either lifts the pin that the rewind made.',
  );
}
