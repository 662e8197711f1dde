import { existsSync } from 'node:fs';
import { rm, truncate } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Context } from '../../cluster/context';
import { reached } from '../../cluster/journals';
import { messageOf, PgtideError, refused } from '../../errors';
import { CONTROL_FILE } from '../../postgres/control';
import { readBackup } from '../../repository/backups';
import { checkBackup } from '../../repository/read-backup/read';
import { releasePin } from '../../repository/records/pins';
import type { Store } from '../../repository/store';
import { mapLimited, succeeds } from '../../system/async';
import { syncPath, unlessAbsent } from '../../system/files';
import { restoreFiles } from '../files/restore';
import { untouchedNames } from '../files/set-aside';
import { Syncer } from '../files/syncer';
import { type Journal, recoveryFolder, type Rewind, rewindFolders, saveJournal } from '../journal';
import { returnChunk } from './pack';
import { chunksOf, findLostStray, moveStrays, packOf, readSaved, type Saved } from './saved';

const ELSEWHERE = 'To go to another moment, such as the one before that recovery, run "pgtide restore".';
/** What a recovery writes before any server runs, beside the backup's files. */
const WRITTEN_FOR_START = [CONTROL_FILE, 'recovery.conf', 'recovery.signal'];

export async function requireSaved(rewind: Rewind): Promise<Saved> {
  const saved = await readSaved(rewind);
  if (saved) return saved;
  throw refused(`The old data is no longer in ${rewind.folder}.`, ELSEWHERE);
}

function readPack(
  { pool, job }: Context,
  pgdata: string,
  rewind: Rewind,
  saved: Saved,
  writes: boolean,
): Promise<unknown> {
  return mapLimited(chunksOf(saved), pool.size * 2, (chunk, row) => {
    job.signal.throwIfAborted();
    return pool.run(returnChunk, { pgdata, pack: packOf(rewind), chunk, checksum: saved.checksums[row]!, writes });
  });
}

/** Notes what a rollback has to do, and throws unless all that makes up the old data is at hand. Changes nothing on disk. */
export async function planReturn(
  context: Context,
  journal: Journal,
  rewind: Rewind,
  open: () => Promise<Store>,
): Promise<void> {
  const saved = await requireSaved(rewind);
  rewind.hasReturned = journal.moves[0]?.state !== 'done';
  // A server, or a later recovery, may have written pages that were not saved.
  rewind.needsBackup = reached(journal, 'locked') || rewind.id !== journal.id;
  if (rewind.hasReturned) return;
  const lost = await findLostStray(rewind, saved);
  if (lost) throw refused(`The old data is no longer whole: ${lost} is missing.`, ELSEWHERE);
  await readPack(context, journal.pgdata, rewind, saved, false);
  if (!rewind.needsBackup) return;
  const { backup } = rewind;
  try {
    const store = await open();
    if (!(await readBackup(store, backup.id))) throw new Error('It is no longer in the repository.');
    await checkBackup(store, backup, 'readable');
  } catch (error) {
    const message = `The rollback of a rewind needs backup ${backup.id}, which cannot be read. ${messageOf(error)}`;
    throw new PgtideError(
      'refused',
      message,
      'Nothing was changed. Once the backup can be read, run "pgtide rollback" again.',
    );
  }
}

/**
 * Gives the files that the backup has their old content, and removes all else that the recovery and its server made.
 * Safe to repeat; once the journal says that it is done, the strays may return, and it never runs again.
 */
async function returnOldPages(
  context: Context,
  journal: Journal,
  rewind: Rewind,
  saved: Saved,
  open: () => Promise<Store>,
): Promise<void> {
  const { pgdata } = journal;
  if (rewind.needsBackup) {
    const { backup, tablespaces } = rewind;
    const [untouched, scratch] = [await untouchedNames(pgdata, []), recoveryFolder(journal, 'returned')];
    const options = { store: await open(), backup, pgdata, tablespaces, untouched, scratch };
    await restoreFiles({ ...options, delta: true, trustStamps: true }, context.pool, context.job);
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
  open: () => Promise<Store>,
): Promise<void> {
  const saved = await requireSaved(rewind);
  if (!rewind.hasReturned) await returnOldPages(context, journal, rewind, saved, open);
  await moveStrays(journal.pgdata, rewind, saved, 'back');
}

/** Gives up what a rewind keeps: its folders, and its pin on the backup. A pin that stays only costs space. */
export async function releaseRewind(rewind: Rewind, open: () => Promise<Store>): Promise<void> {
  for (const folder of rewindFolders(rewind).filter((path) => existsSync(path)))
    await rm(folder, { recursive: true, force: true });
  await succeeds(open().then((store) => releasePin(store, rewind.backup.id, rewind.id)));
}
