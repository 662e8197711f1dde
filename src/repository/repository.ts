import * as z from 'zod';
import { readSecret } from '../config/secrets';
import type { ClusterConfig, Secret } from '../config/types';
import { isPgtideError, messageOf, PgtideError, refused } from '../errors';
import type { WalFormat } from '../postgres/wal/types';
import type { RepositoryKey } from './cipher';
import { damaged, remedy } from './damaged';
import { checkMarker, createMarker } from './format-file';
import { addKeyFile, FIRST_KEY_FILE, keyFiles, newKey, openKeyFile, unlockKey } from './keys';
import { remembering } from './one-look';
import { StorageOutage } from './storage/errors';
import { listClusters, openStorage, probeConditionalWrites } from './storage/open';
import { MARKER, type Storage } from './storage/storage';
import { Store } from './store';
import { listWal } from './wal';
import { formatOfStored } from './wal-format';

export { listClusters, probeConditionalWrites };

export const SYSTEM_RECORD = 'system.json';

const systemSchema = z.object({
  major: z.number(),
  systemId: z.string().regex(/^\d+$/),
  segmentSize: z.number().int().positive(),
  registeredAt: z.iso.datetime(),
});

export type RegisteredSystem = WalFormat & { registeredAt: string };

/** One cluster's folder, unlocked. It holds a folder for each database system that has gone by the cluster's name. */
export class Repository {
  constructor(
    readonly storage: Storage,
    readonly key: RepositoryKey,
    private readonly mirror?: Storage,
  ) {}

  /** Oldest first. */
  async systems(): Promise<RegisteredSystem[]> {
    const systems: RegisteredSystem[] = [];
    for (const systemId of await systemIds(this.storage)) {
      const unknown = this.store({ systemId, major: 0, segmentSize: 0 });
      const system = await unknown
        .orFallback(async (store) => {
          const record = await readSystem(store);
          if (record || (await store.folders('')).length === 0) return record;
          // A system that is being registered gets its record before any folder.
          const since = await readSystem(store);
          if (since) return since;
          throw damaged(store.path(SYSTEM_RECORD), 'it is missing');
        })
        .catch(async (error: unknown) => {
          const inferred = isPgtideError(error, 'damaged') && (await inferSystem(unknown));
          if (!inferred) throw error;
          return inferred;
        });
      if (system) systems.push(system);
    }
    return systems.sort((a, b) => a.registeredAt.localeCompare(b.registeredAt));
  }

  /** Safe to repeat and to race. */
  async register({ major, systemId, segmentSize }: WalFormat): Promise<Store> {
    const store = this.store({ major, systemId, segmentSize });
    let known = await store
      .orFallback(readSystem)
      .catch(remedy(`Remove ${store.path(SYSTEM_RECORD)} from ${this.storage.place}, and run "pgtide init" again.`));
    if (!known) {
      await store.putRecord(SYSTEM_RECORD, systemSchema.parse({ ...store.system, registeredAt: new Date().toJSON() }));
      known = await readSystem(store);
    }
    if (!known) throw damaged(store.path(SYSTEM_RECORD), 'it vanished as soon as it was written');
    if (known.major === major && known.segmentSize === segmentSize) return store;
    throw refused(
      `${this.storage.place} knows system ${systemId} as ${describe(known)}, but it is now ${describe(store.system)}.`,
      'Its WAL cannot continue that archive. Run "pgtide init" with another cluster name or repository.',
    );
  }

  store(system: WalFormat): Store {
    return new Store(this.storage, this.key, system, this.mirror && new Store(this.mirror, this.key, system));
  }
}

function describe({ major, segmentSize }: WalFormat): string {
  return `PostgreSQL ${major} with ${segmentSize / 2 ** 20} MiB segments`;
}

function readSystem(store: Store): Promise<RegisteredSystem | null> {
  const schema = systemSchema.refine(({ systemId }) => systemId === store.system.systemId, 'it names another system');
  return store.getRecord(SYSTEM_RECORD, (value) => schema.parse(value));
}

/** Every segment repeats what the record says, so damage to that one file need not stop a recovery. */
async function inferSystem(store: Store): Promise<RegisteredSystem | null> {
  const segment = (await listWal(store)).findLast(({ kind }) => kind === 'segment');
  const stored = segment && (await store.get(segment.key));
  const format = stored && formatOfStored(segment.name, stored);
  if (format?.systemId !== store.system.systemId) return null;
  // An identifier begins with the time of its initdb.
  return { ...format, registeredAt: new Date(Number(BigInt(format.systemId) >> 32n) * 1000).toJSON() };
}

async function systemIds(storage: Storage): Promise<string[]> {
  return (await storage.folders('')).filter((name) => /^\d+$/.test(name));
}

function passphraseOf(cluster: ClusterConfig): string | null {
  return cluster.passphrase === undefined ? null : readSecret(cluster.passphrase);
}

/** The first repository and, if there is one, the second. Neither is reached yet. */
function storagesOf({ name, repository, mirror }: ClusterConfig): [Storage] | [Storage, Storage] {
  const first = openStorage(repository, name);
  return mirror ? [first, openStorage(mirror.repository, name)] : [first];
}

async function notFound({ name, repository }: ClusterConfig): Promise<PgtideError> {
  const others = await listClusters(repository).catch(() => []);
  return others.length > 0
    ? new PgtideError(
        'unavailable',
        `The repository ${repository.place} has no cluster named "${name}". It has: ${others.join(', ')}.`,
        'Choose one with --cluster, or run "pgtide init" to add this one.',
      )
    : new StorageOutage(
        `There is no repository at ${repository.place}.`,
        'If it is on a disk of its own, mount that. Otherwise check the path: it must not end in the cluster\'s name. For a new cluster, "pgtide init" makes a repository.',
      );
}

/** Writes nothing, and does not reach the second repository. */
export async function openRepository(cluster: ClusterConfig): Promise<Repository> {
  return lookIntoRepository(cluster, (repository) => Promise.resolve(repository));
}

/** As `openRepository`, within one look that `work` is part of. `systemId` is a database system that it will ask for. */
export function lookIntoRepository<T>(
  cluster: ClusterConfig,
  work: (repository: Repository) => Promise<T>,
  systemId?: string,
): Promise<T> {
  const [first, mirror] = storagesOf(cluster);
  return remembering(first, async (storage, askEarly) => {
    askEarly(() => storage.read(MARKER));
    if (cluster.passphrase !== undefined)
      askEarly(
        () => keyFiles(storage),
        () => storage.read(FIRST_KEY_FILE),
      );
    if (systemId !== undefined)
      askEarly(
        () => systemIds(storage),
        () => storage.read(`${systemId}/${SYSTEM_RECORD}`),
      );
    return work(await unlock(cluster, storage, mirror));
  });
}

async function unlock(cluster: ClusterConfig, storage: Storage, mirror: Storage | undefined): Promise<Repository> {
  const passphrase = passphraseOf(cluster);
  try {
    if (!(await storage.hasMarker())) throw await notFound(cluster);
    await checkMarker(storage, passphrase !== null);
    return new Repository(storage, passphrase === null ? null : await unlockKey(storage, passphrase), mirror);
  } catch (error) {
    if (!mirror || cluster.swapped || !isPgtideError(error, 'unavailable', 'damaged')) throw error;
    const advice = `To read the second repository, ${cluster.mirror?.repository.place}, add --mirror to restore, list, status or verify.`;
    throw Object.assign(error, { hint: [error.hint, advice].filter(Boolean).join('\n') });
  }
}

/** Makes the repository, and the second one with the same key. Safe to repeat, to race and to interrupt. */
export async function createRepository(cluster: ClusterConfig): Promise<Repository & { conditionalWrites: boolean }> {
  const passphrase = passphraseOf(cluster);
  const storages = storagesOf(cluster);
  const fresh: Storage[] = [];
  for (const storage of storages) {
    if (await storage.hasMarker()) await checkMarker(storage, passphrase !== null);
    else fresh.push(storage);
  }
  for (const storage of fresh) {
    await storage.prepare();
    await createMarker(storage, passphrase !== null);
    await checkMarker(storage, passphrase !== null);
  }
  const key = passphrase === null ? null : await shareKey(storages, passphrase);
  const conditionalWrites = await probeConditionalWrites(storages[0]);
  return Object.assign(new Repository(storages[0], key, storages[1]), { conditionalWrites });
}

/** Gives every repository the key that one of them has, or a new one. One that holds data never gets a new key. */
async function shareKey(storages: Storage[], passphrase: string): Promise<string> {
  const keyless: Storage[] = [];
  let key: string | undefined;
  for (const storage of storages) {
    if ((await systemIds(storage)).length === 0 && (await keyFiles(storage)).length === 0) keyless.push(storage);
    else key = sameKey(storage, key, await unlockKey(storage, passphrase));
  }
  for (const storage of keyless) {
    await addKeyFile(storage, key ?? newKey(), passphrase);
    key = sameKey(storage, key, await unlockKey(storage, passphrase));
  }
  return key as string;
}

/** Gives `found`, the key of `storage`, unless the other repository's key is known and differs. */
export function sameKey<Key extends RepositoryKey>(storage: Storage, other: Key | undefined, found: Key): Key {
  if (other === undefined || other === found) return found;
  throw new PgtideError(
    'config',
    `${storage.place} has a key of its own, so it cannot hold a copy of the other repository.`,
    'Name an empty place as the second repository, and run "pgtide init".',
  );
}

/** Wraps the key anew in both repositories, and only then removes the old wrappings. Safe to repeat. */
export async function changePassphrase(cluster: ClusterConfig, next: Secret): Promise<void> {
  const current = passphraseOf(cluster);
  const passphrase = readSecret(next);
  const outdated = new Map<Storage, string[]>();
  for (const storage of storagesOf(cluster)) {
    await checkMarker(storage, current !== null);
    if (current === null) {
      const hint = 'To encrypt, run "pgtide init" with --passphrase-file on a new place.';
      throw refused(`${storage.place} is not encrypted, so it has no passphrase.`, hint);
    }
    const names = await keyFiles(storage);
    const key = await unlockKey(storage, current, passphrase);
    if ((await openKeyFile(storage, await addKeyFile(storage, key, passphrase, names[0]), passphrase)) !== key) {
      throw new PgtideError('busy', `Someone else is changing the passphrase of ${storage.place}.`, 'Agree on one.');
    }
    outdated.set(storage, names);
  }
  for (const [storage, names] of outdated) {
    await storage.remove(names).catch((error: unknown) => {
      throw new PgtideError(
        'failed',
        `The new passphrase works, but the old one still opens ${storage.place}. ${messageOf(error)}`,
        'Run this again with credentials that may delete.',
      );
    });
  }
}
