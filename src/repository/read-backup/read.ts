import { isPgtideError, type PgtideError, refused } from '../../errors';
import { mapLimited } from '../../system/async';
import type { JobControl } from '../../system/job-control';
import type { Pool } from '../../system/pool';
import { formatBytes, printable } from '../../text/format';
import { checkSize, objectSizes, partKey } from '../backup-format/objects';
import { type PartIndex, partsOf } from '../backup-format/part-index';
import { backupFolder, type BackupRecord } from '../backups';
import { damaged } from '../damaged';
import { isCold } from '../storage/errors';
import { isNetworked } from '../storage/storage';
import { type Store, withoutFallback } from '../store';
import { fetchBatch, movable, planBatches, whole, withBatch } from './batches';
import { Contents } from './contents';
import { checkPieces, unpack } from './unpack';

const MAX_IN_MEMORY = 64 * 2 ** 20;

export interface OpenBackup {
  /** What `finishBackup` was given. It comes from the repository, so check its shape. */
  config: unknown;
  folders: string[];
  /** Those whose paths begin with `prefix`. */
  files(prefix?: string): Promise<{ path: string; size: number }[]>;
  /** A small file's bytes; null if the backup lacks it. */
  read(path: string): Promise<Buffer | null>;
}

export async function openBackup(store: Store, backup: BackupRecord): Promise<OpenBackup> {
  const contents = await Contents.open(store, backup);
  const read = async (path: string): Promise<Buffer | null> => {
    // The last part holds the files that are asked for most.
    for (const part of contents.manifest.parts.toReversed()) {
      if (path < part.first || path > part.last) continue;
      const file = (await contents.index(part)).files.find((entry) => entry.path === path);
      if (!file) continue;
      if (file.size > MAX_IN_MEMORY) {
        const message = `${printable(path)} in backup ${backup.id} has ${formatBytes(file.size)}, too much to read whole.`;
        throw refused(message, 'Use another backup.');
      }
      const bytes = Buffer.alloc(file.size);
      for (const batch of planBatches(store, [whole(file)])) {
        await withBatch(store, batch, contents.secret, (fetched) =>
          unpack(fetched, ({ position }, data) => data.copy(bytes, position)),
        );
      }
      return bytes;
    }
    return null;
  };
  const { config, folders } = contents.manifest;
  return { config, folders, files: (prefix) => contents.files(prefix), read };
}

/** Gives a function that throws unless an index's parts are all there at their size. It lists each backup once. */
function partChecker(store: Store, { id, needs }: BackupRecord): (index: PartIndex) => Promise<void> {
  const listings = new Map<string, Promise<Map<string, number>>>();
  const sizesIn = (from: Store, backup: string): Promise<Map<string, number>> => {
    const name = `${from === store} ${backup}`;
    if (!listings.has(name)) listings.set(name, objectSizes(from, backup));
    return listings.get(name)!;
  };
  // A bucket is asked for all of them at once, and their failures are met below.
  if (isNetworked(store.storage)) for (const backup of [id, ...needs]) sizesIn(store, backup).catch(() => undefined);
  return async (index) => {
    for (const part of partsOf(index))
      await store.orFallback(async (from) => checkSize(await sizesIn(from, part.backup), partKey(part), part.size));
  };
}

/**
 * Throws unless the manifest and the indexes are sound and every part that they need is there. A listing also shows
 * parts that cannot be had, such as those in a cold storage class, so with `readable` a byte of each is read.
 */
export async function checkBackup(
  store: Store,
  backup: BackupRecord,
  parts: 'listed' | 'readable' = 'listed',
): Promise<void> {
  const checkParts = partChecker(store, backup);
  const contents = await Contents.open(store, backup);
  const keys = new Set<string>();
  await mapLimited(contents.manifest.parts, 8, async (part) => {
    const index = await contents.index(part);
    await checkParts(index);
    for (const needed of partsOf(index)) keys.add(partKey(needed));
  });
  await mapLimited(parts === 'readable' ? [...keys] : [], 32, (key) =>
    store.orFallback(async (from) => {
      if (!(await from.storage.read(from.path(key), { offset: 0, length: 1 }))) throw damaged(key, 'it is missing');
    }),
  ).catch((error: unknown) => {
    if (!isCold(error)) throw error;
    const folders = [backup.id, ...backup.needs].map(
      (id) => `  ${store.storage.place}/${store.path(backupFolder(id))}`,
    );
    const hint = `Bring back every cold object in these folders, which can take hours, and try again:\n${folders.join('\n')}`;
    throw Object.assign(error as Error, { hint });
  });
}

/**
 * Reads every byte that the backup stored or needs, as a restore would, from this repository alone.
 * Gives a sentence for each damaged object. A repository that does not answer is an error, not a finding.
 * So is a cold object, once all the rest has been found sound.
 */
export async function verifyBackup(store: Store, backup: BackupRecord, pool: Pool, job: JobControl): Promise<string[]> {
  const source = withoutFallback(store);
  const findings = new Map<string, string>();
  const cold = new Map<string, PgtideError>();
  const noting = <T>(work: Promise<T>, key = ''): Promise<T | null> =>
    work.catch((error: unknown) => {
      if (!isPgtideError(error, 'damaged')) throw error;
      const object = /backups\/\S+/.exec(error.message)?.[0] ?? error.message;
      if (isCold(error)) cold.set(key, error);
      else if (!findings.has(object)) findings.set(object, error.message);
      return null;
    });

  const outcome = (): string[] => {
    const [first] = cold.values();
    if (first && findings.size === 0) throw first;
    return [...findings.values()];
  };

  const contents = await noting(Contents.open(source, backup));
  if (!contents) return outcome();
  const checkParts = partChecker(source, backup);
  let doneBytes = 0;
  for (const part of contents.manifest.parts) {
    job.signal.throwIfAborted();
    const index = await noting(contents.index(part));
    if (!index) continue;
    await noting(checkParts(index));
    await mapLimited(planBatches(store, index.files.map(whole), index.frames), pool.size * 3, async (batch) => {
      job.signal.throwIfAborted();
      if (!cold.has(batch.key))
        await noting(
          fetchBatch(source, batch, contents.secret).then((fetched) =>
            pool.run(checkPieces, fetched, movable(fetched)),
          ),
          batch.key,
        );
      doneBytes += batch.bytes;
      job.progress({ doing: `Verifying backup ${backup.id}`, doneBytes, totalBytes: backup.databaseBytes });
    });
  }
  return outcome();
}
