import { randomBytes } from 'node:crypto';
import { PgtideError } from '../errors';
import { LSN_PATTERN, parseLsn, segmentOf } from '../postgres/lsn';
import type { WalFormat } from '../postgres/wal/types';
import { mapLimited } from '../system/async';
import { damageIn } from './damaged';
import { isNetworked } from './storage/storage';
import type { Store } from './store';
import * as z from 'zod';

const ID = /^\d{8}T\d{6}Z-[0-9a-f]{4}$/;

export const backupId = z.string().regex(ID);
const count = z.number().int().nonnegative();
const lsn = z.string().regex(LSN_PATTERN);

export const backupSchema = z.object({
  id: backupId,
  kind: z.enum(['full', 'incremental']),
  label: z.string().nullable(),
  /** The backup that this one was compared with, and the full backup that began the chain. */
  parent: backupId.nullable(),
  full: backupId,
  /** The other backups whose parts hold pages of this one. */
  needs: z.array(backupId),
  source: z.enum(['primary', 'standby', 'stopped']),
  startedAt: z.iso.datetime(),
  /** By the server's clock. No earlier moment can be recovered from this backup. */
  stoppedAt: z.iso.datetime(),
  timeline: count,
  /** Replay begins at `startLsn`, and is consistent at `stopLsn`, the end of a record. */
  startLsn: lsn,
  stopLsn: lsn,
  /** What a hot standby must at least have, from `pg_control`. */
  limits: z.record(z.string().regex(/^max_[a-z_]+$/), count),
  /** The role that `initdb` made; null if the server was stopped and no earlier backup knew. */
  superuser: z.string().nullable(),
  pgdata: z.string(),
  /** `folder` is the version's own folder below `location`, such as `PG_17_202406281`. */
  tablespaces: z.array(
    z.object({ oid: count, location: z.string().startsWith('/'), folder: z.string().regex(/^PG_[\d._]+$/) }),
  ),
  files: count,
  databaseBytes: count,
  storedBytes: count,
  /** The checksum of the manifest, which holds those of every other object. */
  manifest: z.string(),
  warnings: z.array(z.string()),
  /** From `pg_control`. A backup of release 0.1 lacks this, and the two that follow. */
  hintLogging: z.enum(['checksums', 'wal_log_hints', 'off']).optional(),
  /** What it read of the data directory: every page, those that the WAL names, or the files that changed, and why. */
  read: z
    .object({
      method: z.enum(['all', 'wal', 'hashes']),
      bytes: count,
      why: z.string().optional(),
      doubtfulPages: count.optional(),
    })
    .optional(),
  /** When the last backup of its chain that read every page began. */
  readAllAt: z.iso.datetime().optional(),
});

/** `backup.json`. It is written last: its presence is what makes a backup complete. */
export type BackupRecord = z.infer<typeof backupSchema>;
export type Tablespace = BackupRecord['tablespaces'][number];

export interface BackupListing {
  /** Oldest first. */
  complete: BackupRecord[];
  /** Folders with no record: running, or left by a failed run. */
  unfinished: string[];
  damaged: { id: string; problem: string }[];
}

export function newBackupId(): string {
  return `${new Date().toISOString().replace(/[-:]|\.\d+/g, '')}-${randomBytes(2).toString('hex')}`;
}

export function backupFolder(id: string): string {
  if (!ID.test(id))
    throw new PgtideError('usage', `${JSON.stringify(id)} is not the id of a backup.`, '"pgtide list" shows them.');
  return `backups/${id}/`;
}

export function backupRecordKey(id: string): string {
  return `${backupFolder(id)}backup.json`;
}

export function readBackup(store: Store, id: string): Promise<BackupRecord | null> {
  const parse = (value: unknown): BackupRecord => backupSchema.refine((record) => record.id === id).parse(value);
  return store.orFallback((from) => from.getRecord(backupRecordKey(id), parse));
}

export async function publishBackup(store: Store, record: BackupRecord): Promise<void> {
  await store.putRecord(backupRecordKey(record.id), backupSchema.parse(record));
}

/** Of all that have a folder, complete or not. */
export async function backupIds(store: Store): Promise<string[]> {
  return (await store.folders('backups/')).filter((id) => backupId.safeParse(id).success);
}

export async function listBackups(store: Store): Promise<BackupListing> {
  const listing: BackupListing = { complete: [], unfinished: [], damaged: [] };
  await mapLimited(await backupIds(store), 64, async (id) => {
    try {
      const record = await readBackup(store, id);
      if (record) listing.complete.push(record);
      else listing.unfinished.push(id);
    } catch (error) {
      listing.damaged.push({ id, problem: damageIn(error) });
    }
  });
  listing.complete.sort((a, b) => a.stoppedAt.localeCompare(b.stoppedAt));
  return listing;
}

/** The first and last segment without which a backup is not consistent. */
export function segmentsOfBackup({ startLsn, stopLsn }: BackupRecord, { segmentSize }: WalFormat): [number, number] {
  return [segmentOf(parseLsn(startLsn), segmentSize), segmentOf(parseLsn(stopLsn) - 1n, segmentSize)];
}

/** Those among `backups` that need an object of a cold storage class. */
export async function coldBackups(store: Store, backups: BackupRecord[]): Promise<Set<string>> {
  const ids = isNetworked(store.storage) ? [...new Set(backups.flatMap(({ id, needs }) => [id, ...needs]))] : [];
  const holdsCold = await mapLimited(ids, 16, async (id) =>
    (await store.list(backupFolder(id))).some(({ isCold }) => isCold),
  );
  const cold = new Set(ids.filter((_, at) => holdsCold[at]));
  return new Set(backups.flatMap(({ id, needs }) => ([id, ...needs].some((one) => cold.has(one)) ? id : [])));
}
