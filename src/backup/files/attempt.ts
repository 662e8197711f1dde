import { randomBytes } from 'node:crypto';
import { PgtideError } from '../../errors';
import { hashSeed, indexKey, objectSizes, partKey, partName, partNameIn } from '../../repository/backup-format/objects';
import { type FileEntry, readIndex } from '../../repository/backup-format/part-index';
import { hasStamp } from '../../repository/backup-format/stamps';
import { backupFolder } from '../../repository/backups';
import { nullIfDamaged } from '../../repository/damaged';
import type { Store } from '../../repository/store';
import { mapLimited } from '../../system/async';
import type { ListedFile } from './listing';
import { type StoredPart, storedPart } from './part';
import * as z from 'zod';

const MAX_ATTEMPTS = 999;

const claimSchema = z.object({ parent: z.string().nullable(), seed: hashSeed, kept: z.array(partName) });

export interface Attempt {
  number: number;
  seed: string;
  kept: StoredPart[];
}

interface AttemptOptions {
  store: Store;
  id: string;
  parent: { id: string; seed: string } | null;
  /** The files whose stamps may be trusted. */
  files: ListedFile[];
  signal: AbortSignal;
}

function claimKey(id: string, number: number): string {
  return `${backupFolder(id)}attempt-${number}.json`;
}

async function partsStillTrue(
  options: AttemptOptions,
  names: string[],
  sizes: Map<string, number>,
): Promise<StoredPart[]> {
  const { store, id, signal } = options;
  const listed = new Map(options.files.map((file) => [file.path, file]));
  const isUnchanged = (held: FileEntry): boolean => listed.has(held.path) && hasStamp(listed.get(held.path)!, held);
  const parts = await mapLimited(names, 4, async (name) => {
    signal.throwIfAborted();
    const index = await readIndex(store, id, name).catch(nullIfDamaged);
    if (!index?.files.length || !index.files.every(isUnchanged)) return [];
    const tar = index.frames[0]?.part;
    if (tar && sizes.get(partKey(tar)) !== tar.size) return [];
    return [storedPart(name, index, { size: sizes.get(indexKey(id, name))!, checksum: index.checksum })];
  });
  return parts.flat();
}

/**
 * Claims the next attempt at a backup, and keeps the finished parts whose files have not changed.
 *
 * An attempt that was given up may still be running. It cannot overwrite, because each attempt writes under its own
 * number. Nor can it remove what a later one needs: a claim lists the parts that it keeps, and the next attempt chooses
 * only among those and the claimant's own, so a part that was passed over once is never wanted again.
 */
export async function beginAttempt(options: AttemptOptions): Promise<Attempt> {
  const { store, id } = options;
  const parent = options.parent?.id ?? null;
  const sizes = await objectSizes(store, id);
  const keys = [...sizes.keys()];
  const latest = keys.reduce((most, key) => Math.max(most, Number(/\/attempt-(\d+)\.json$/.exec(key)?.[1] ?? 0)), 0);
  if (latest >= MAX_ATTEMPTS) {
    throw new PgtideError('failed', `Backup ${id} has been begun ${latest} times.`, 'Start a new backup.');
  }
  const claim =
    latest > 0 &&
    (await store.getRecord(claimKey(id, latest), (value) => claimSchema.parse(value)).catch(nullIfDamaged));
  const earlier = claim && claim.parent === parent ? claim : null;
  const offered = new Set(earlier?.kept);
  const names = keys.flatMap((key) => {
    const name = partNameIn(key);
    return earlier && name && key === indexKey(id, name) && (offered.has(name) || parseInt(name) === latest)
      ? [name]
      : [];
  });
  const kept = names.length > 0 ? await partsStillTrue(options, names.sort(), sizes) : [];
  const seed = options.parent?.seed ?? earlier?.seed ?? randomBytes(8).toString('hex');
  const number = latest + 1;
  const record = { parent, seed, kept: kept.map(({ summary }) => summary.name) };
  if ((await store.putRecord(claimKey(id, number), record)) === 'created') return { number, seed, kept };
  throw new PgtideError('unavailable', `Another attempt at backup ${id} began at the same moment.`, 'Back up again.');
}
