import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { PgtideError } from '../errors';
import { findControl } from '../postgres/control';
import { unlessAbsent } from '../system/files';
import { type Context, homeOf } from './context';
import { currentJournal, type JournalHead, reached, readJournals } from './journals';

/** True if the settings that lock users out are in this file of the data directory. They name the recovery's folder. */
async function showsLockout({ pgdata, id }: JournalHead, name: string): Promise<boolean> {
  return (await unlessAbsent(readFile(join(pgdata, name), 'utf8')))?.includes(id) ?? false;
}

/** True if users would stay locked out, however the server were started. */
export function isLockedOut(journal: JournalHead): Promise<boolean> {
  return showsLockout(journal, 'postgresql.auto.conf');
}

/** True if no server has been started in the folder since the lock-out, other than with it. */
export async function wasNeverOpened(journal: JournalHead): Promise<boolean> {
  return (await isLockedOut(journal)) || showsLockout(journal, 'postmaster.opts');
}

/** A recovery that has begun to change the data directory and has not let users in, unless someone else since has; or one half undone. */
export async function unfinishedRecovery<Whole extends JournalHead>(pgdata: string): Promise<Whole | null> {
  const journal = currentJournal(await readJournals<Whole>(pgdata));
  if (!journal || journal.phase === 'planned' || journal.phase === 'open') return null;
  if (journal.phase === 'undoing') return journal;
  const control = await findControl(pgdata);
  if (!control || existsSync(join(pgdata, 'backup_label')) || (await wasNeverOpened(journal))) return journal;
  return control.state === 'production' || reached(journal, 'started') ? null : journal;
}

export async function requireNoRecovery({ cluster }: Context): Promise<void> {
  const journal = await unfinishedRecovery(homeOf(cluster));
  if (!journal) return;
  const hint =
    journal.phase === 'undoing'
      ? 'Finish undoing it with "pgtide rollback".'
      : 'Finish it with "pgtide restore" or "pgtide accept", or undo it with "pgtide rollback".';
  throw new PgtideError('busy', `Cluster ${cluster.name} is in the middle of a recovery.`, hint);
}
