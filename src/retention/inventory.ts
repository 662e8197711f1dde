import { verdictsOf } from '../history/prove-backup';
import { type HistoryEntry, parseHistory } from '../postgres/timeline-history';
import type { WalFormat } from '../postgres/wal/types';
import { readManifest } from '../repository/backup-format/manifest';
import { checkSize, indexKey, partKey } from '../repository/backup-format/objects';
import { backupFolder, type BackupRecord, backupRecordKey, listBackups } from '../repository/backups';
import { damageIn } from '../repository/damaged';
import { activeLeases, type Lease } from '../repository/records/leases';
import { listPins } from '../repository/records/pins';
import { damagedBackups } from '../repository/records/reports';
import { isCold } from '../repository/storage/errors';
import type { StoredObject } from '../repository/storage/storage';
import type { Store } from '../repository/store';
import { getWal, listWal, type WalObject } from '../repository/wal';
import { mapLimited } from '../system/async';
import { readWithdrawn, withdrawnKey } from './withdrawal';

/** All that retention knows of one database system. */
export interface RetentionInventory {
  system: WalFormat;
  /** Oldest first. It includes those that an expiry has withdrawn, but not yet begun to delete. */
  backups: BackupRecord[];
  /** What is wrong with a backup's own objects, by id. */
  flaws: Map<string, string>;
  /** Why PostgreSQL would not restore a backup, by id. Its objects still serve those that build on it. */
  refuted: Map<string, string>;
  /** The backups whose record cannot be read. */
  unreadable: string[];
  /** The objects in each backup's folder, finished or not, by id. */
  folders: Map<string, StoredObject[]>;
  wal: WalObject[];
  summaries: StoredObject[];
  /** By timeline. One that is missing or damaged has no entry. */
  histories: Map<number, HistoryEntry[]>;
  pins: string[];
  leases: Lease[];
}

/** Compares the manifest with the listing; it reads no data. */
async function checkObjects(store: Store, backup: BackupRecord, objects: StoredObject[]): Promise<void> {
  const sizes = new Map(objects.map(({ key, size }) => [key, size]));
  for (const { name, index, tar } of (await readManifest(store, backup)).parts) {
    checkSize(sizes, indexKey(backup.id, name), index.size);
    if (tar) checkSize(sizes, partKey({ backup: backup.id, name }), tar.size);
  }
}

export async function readHistories(store: Store, wal: WalObject[]): Promise<RetentionInventory['histories']> {
  const histories: RetentionInventory['histories'] = new Map();
  const names = wal.flatMap(({ kind, name }) => (kind === 'history' ? [name] : []));
  await mapLimited(names, 8, async (name) => {
    const file = await getWal(store, name).catch((error: unknown) => void damageIn(error));
    try {
      if (file) histories.set(parseInt(name, 16), parseHistory(file.bytes.toString('latin1')));
    } catch {
      // Without its history, a timeline is taken to descend from every earlier one.
    }
  });
  return histories;
}

/**
 * Reads in the reverse of the order in which things are written: a job that has given up its lease shows as a backup,
 * and a backup that shows has its objects and its WAL in the listings. `withdrawn` are those that the caller withdrew.
 */
export async function takeInventory(
  store: Store,
  now: number,
  withdrawn: BackupRecord[] = [],
  readOnly = false,
): Promise<RetentionInventory> {
  const leases = await activeLeases(store, now);
  const pins = await listPins(store);
  const { complete, unfinished, damaged } = await listBackups(store);
  const unreadable = damaged.map(({ id }) => id);
  const ids = [...complete.map(({ id }) => id), ...unfinished, ...unreadable].sort();
  const folders = new Map(await mapLimited(ids, 8, async (id) => [id, await store.list(backupFolder(id))] as const));

  const backups = [...complete];
  for (const id of unfinished) {
    const record = folders.get(id)?.some(({ key }) => key === withdrawnKey(id))
      ? await readWithdrawn(store, id).catch((error: unknown) => void damageIn(error))
      : withdrawn.find((backup) => backup.id === id);
    if (record) backups.push(record);
  }
  backups.sort(byAge);
  const flaws = new Map<string, string>();
  for (const id of await damagedBackups(store)) flaws.set(id, 'A verify or a drill has found it damaged.');
  await mapLimited(backups, 4, (backup) =>
    checkObjects(store, backup, folders.get(backup.id) ?? []).catch(
      (error) => isCold(error) || flaws.set(backup.id, damageIn(error)),
    ),
  );

  const unlisted = backups.filter((backup) => !complete.includes(backup));
  const verdicts = [
    ...(await verdictsOf(store, complete, { readOnly })).values(),
    ...(await verdictsOf(store, unlisted, { readOnly: true })).values(),
  ];
  const refuted = new Map(verdicts.flatMap(({ id, flaw }) => (flaw ? [[id, flaw.text] as const] : [])));

  const summaries = await store.list('summaries/');
  const wal = await listWal(store);
  const histories = await readHistories(store, wal);
  return {
    system: store.system,
    backups,
    flaws,
    refuted,
    unreadable,
    folders,
    wal,
    summaries,
    histories,
    pins,
    leases,
  };
}

/** A backup's `backup.json`, unless it is unfinished or withdrawn. */
export function recordObject({ folders }: RetentionInventory, id: string): StoredObject | undefined {
  return folders.get(id)?.find(({ key }) => key === backupRecordKey(id));
}

export function stoppedAt(backup: BackupRecord): number {
  return Date.parse(backup.stoppedAt);
}

export function byAge(a: BackupRecord, b: BackupRecord): number {
  return stoppedAt(a) - stoppedAt(b) || a.id.localeCompare(b.id);
}

export function ancestorsOf({ id, parent, full, needs }: BackupRecord): string[] {
  return [...new Set([parent ?? id, full, ...needs])].filter((other) => other !== id);
}

/** When the system last stored WAL or a backup. */
export function lastActiveAt({ backups, wal }: RetentionInventory): number {
  return wal.reduce((last, { modifiedAt }) => Math.max(last, modifiedAt), Math.max(0, ...backups.map(stoppedAt)));
}
