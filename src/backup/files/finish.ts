import { PgtideError } from '../../errors';
import { writeManifest } from '../../repository/backup-format/manifest';
import {
  checkSize,
  indexKey,
  nameOfPart,
  objectSizes,
  partKey,
  partNameIn,
} from '../../repository/backup-format/objects';
import { hashSecret } from '../../repository/backup-format/pages';
import { type BackupRecord, backupRecordKey } from '../../repository/backups';
import type { Store } from '../../repository/store';
import { mapLimited } from '../../system/async';
import type { Pool } from '../../system/pool';
import { printable } from '../../text/format';
import type { Copied } from './copy';
import { type PartEntry, type StoredPart, writePart } from './part';

export interface FinishOptions {
  store: Store;
  id: string;
  copied: Copied;
  /** `global/pg_control`, `backup_label` and any `tablespace_map`. */
  finalFiles: { path: string; data: Buffer }[];
  config: unknown;
}

export type Finished = Pick<
  BackupRecord,
  'needs' | 'tablespaces' | 'files' | 'databaseBytes' | 'storedBytes' | 'manifest' | 'warnings'
>;

function confirmFiles({ copied, finalFiles }: FinishOptions, parts: StoredPart[]): void {
  const { listing, vanished } = copied.state;
  const times = new Map<string, number>();
  for (const { paths } of parts) for (const path of paths) times.set(path, (times.get(path) ?? 0) + 1);
  for (const { path } of [...listing.files, ...finalFiles]) {
    const stored = times.get(path) ?? 0;
    if (stored === (vanished.has(path) ? 0 : 1)) continue;
    const message = `${printable(path)} was listed for the backup, but stored ${stored} times.`;
    throw new PgtideError('failed', message, 'Back up again, and report this as a fault in pgtide.');
  }
}

/** Gives the sizes of the backup's own objects, once all that it needs are there at their size. */
async function confirmObjects(
  store: Store,
  id: string,
  needs: string[],
  parts: StoredPart[],
): Promise<Map<string, number>> {
  const listings = await mapLimited([id, ...needs], 8, (backup) => objectSizes(store, backup));
  const sizes = new Map(listings.flatMap((listing) => [...listing]));
  for (const part of parts) {
    checkSize(sizes, indexKey(id, part.summary.name), part.summary.index.size);
    for (const needed of part.needs) checkSize(sizes, partKey(needed), needed.size);
  }
  return listings[0]!;
}

/** Only parts named before this call's last can go: later ones are those of whoever took over from it. */
async function removeStale(store: Store, id: string, keys: string[], parts: StoredPart[], last: string): Promise<void> {
  if (keys.includes(backupRecordKey(id))) return;
  const used = new Set(parts.map(({ summary }) => summary.name));
  const stale = keys.filter((key) => {
    const name = partNameIn(key);
    return name && name < last && !used.has(name);
  });
  // Append-only credentials may not delete. The parts then stay until the backup expires.
  if (stale.length > 0) await store.remove(stale).catch(() => undefined);
}

/** Writes the last part and the manifest. Safe to repeat; only the latest call's result may be published. */
export async function finishBackup(options: FinishOptions, pool: Pool): Promise<Finished> {
  const { store, id, copied, finalFiles, config } = options;
  const { attempt, listing } = copied.state;
  const { folders, groupAccess } = listing;
  const made = { mtimeMs: Date.now(), stamp: null };
  const sources: PartEntry[] = [
    ...['.', ...folders].map((path) => ({ ...made, path, size: 0, folder: true })),
    ...finalFiles.map(({ path, data }) => ({ ...made, path, size: data.length, data })),
  ];
  const name = nameOfPart(attempt.number, ++copied.state.lastPart);
  const settings = { pgdata: '', secret: hashSecret(attempt.seed), groupAccess, checksums: null };
  const last = await writePart({ store, id, name, settings, sources, unchanged: [], isLast: true }, pool);

  const parts = [...copied.state.parts, last.part];
  const needs = [...new Set(parts.flatMap((part) => part.needs.map(({ backup }) => backup)))].filter(
    (other) => other !== id,
  );
  confirmFiles(options, parts);
  const summaries = parts.map(({ summary }) => summary);
  const [own, manifest] = await Promise.all([
    confirmObjects(store, id, needs, parts),
    writeManifest(store, id, { seed: attempt.seed, groupAccess, folders, parts: summaries, config }),
  ]);
  await removeStale(store, id, [...own.keys()], parts, name);
  return {
    needs: needs.sort(),
    tablespaces: listing.tablespaces,
    files: copied.files + last.part.summary.files,
    databaseBytes: copied.databaseBytes + last.part.summary.bytes,
    storedBytes: summaries.reduce((sum, { index, tar }) => sum + index.size + (tar?.size ?? 0), manifest.size),
    manifest: manifest.checksum,
    warnings: copied.warnings,
  };
}
