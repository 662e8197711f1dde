// Opening a repository in a bucket takes several requests, and every step of a job opens it. So a process keeps the last.
import type { ClusterConfig } from '../config/types';
import { PgtideError } from '../errors';
import { SYSTEM_RECORD } from './repository';
import { isNetworked, type Storage } from './storage/storage';
import { withMethods } from './storage/with-methods';
import type { Store } from './store';

/** `record` is the system's record as it was stored. In a repository that was made anew, that has other bytes. */
const opened = new WeakMap<ClusterConfig, { store: Store; record: Buffer; at: number }>();

function readRecord(store: Store): Promise<Buffer | null> {
  return store.storage.read(store.path(SYSTEM_RECORD));
}

export async function keepOpen(cluster: ClusterConfig, store: Store): Promise<void> {
  const record = isNetworked(store.storage) && (await readRecord(store).catch(() => null));
  if (record) opened.set(cluster, { store, record, at: performance.now() });
}

/** Reads go beside `confirm`, and changes after it. It is asked until it has succeeded once. */
function confirmedBy(storage: Storage, confirm: () => Promise<void>): Storage {
  let confirming: Promise<void> | undefined;
  const confirmed = (): Promise<void> =>
    (confirming ??= confirm().catch((error: unknown) => {
      confirming = undefined;
      throw error;
    }));
  const beside = async <T>(answer: Promise<T>): Promise<T> => (await Promise.all([confirmed(), answer]))[1];
  return withMethods(storage, {
    read: (...given) => beside(storage.read(...given)),
    list: (prefix) => beside(storage.list(prefix)),
    folders: (prefix) => beside(storage.folders(prefix)),
    create: (...given) => confirmed().then(() => storage.create(...given)),
    remove: (keys) => confirmed().then(() => storage.remove(keys)),
  });
}

/** The store of this system, if it was opened within `withinMs`. Its first use fails unless the repository is still the same. */
export function reopen(cluster: ClusterConfig, systemId: string, withinMs: number): Store | null {
  const known = opened.get(cluster);
  if (known?.store.system.systemId !== systemId || performance.now() - known.at > withinMs) return null;
  const { store, record } = known;
  const confirm = async (): Promise<void> => {
    try {
      if ((await readRecord(store))?.equals(record)) return;
      throw new PgtideError('unavailable', `${store.storage.place} was emptied or made anew just now.`, 'Try again.');
    } catch (error) {
      opened.delete(cluster);
      throw error;
    }
  };
  return store.on(confirmedBy(store.storage, confirm));
}
