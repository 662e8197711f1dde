import { messageOf, PgtideError, refused } from '../../errors';
import { shortHash } from '../../system/hash';
import { printable } from '../../text/format';
import { backupId, readBackup } from '../backups';
import type { Store } from '../store';

/** A rewind has a pin of its own, under the id of its recovery. */
function pinKey(id: string, holder?: string): string {
  if (backupId.safeParse(id).success)
    return `pins/${id}${holder === undefined ? '' : `.${shortHash(holder, 16)}`}.json`;
  throw new PgtideError('usage', `"${printable(id)}" is not a backup id.`, '"pgtide list" shows the backups.');
}

/** The ids of the pinned backups, oldest first. */
export async function listPins(store: Store): Promise<string[]> {
  const ids = (await store.list('pins/')).map(({ key }) => key.slice('pins/'.length).split('.')[0]!);
  return [...new Set(ids)].filter((id) => backupId.safeParse(id).success).sort();
}

/** Keeps a backup from expiry. Like a lease, the pin is written before the backup is looked for a last time. */
export async function pin(store: Store, id: string, holder?: string): Promise<'pinned' | 'already'> {
  const key = pinKey(id, holder);
  if (await readBackup(store, id)) {
    const outcome = await store.putRecord(key, { id });
    if (await readBackup(store, id)) return outcome === 'created' ? 'pinned' : 'already';
    await store.remove([key]).catch(() => undefined);
  }
  const message = `There is no complete backup ${id} in ${store.storage.place}.`;
  throw refused(message, '"pgtide list" shows the backups.');
}

export async function releasePin(store: Store, id: string, holder: string): Promise<void> {
  for (const from of store.fallback ? [store, store.fallback] : [store]) await from.remove([pinKey(id, holder)]);
}

/** Lifts all of a backup's pins, in both repositories. False if neither had one. */
export async function unpin(store: Store, id: string): Promise<boolean> {
  const prefix = pinKey(id).slice(0, -'json'.length);
  const lift = async (from: Store): Promise<boolean> => {
    const keys = (await from.list(prefix)).map(({ key }) => key);
    if (keys.length > 0) await from.remove(keys);
    return keys.length > 0;
  };
  const lifted = await lift(store);
  try {
    return (store.fallback !== undefined && (await lift(store.fallback))) || lifted;
  } catch (error) {
    const message = `Backup ${id} is unpinned in the first repository, but not in the second. ${messageOf(error)}`;
    throw new PgtideError('unavailable', message, 'Run this again once the second repository answers.');
  }
}
