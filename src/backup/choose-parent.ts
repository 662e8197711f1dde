import type { BackupRecord } from '../repository/backups';

export type BackupKind = BackupRecord['kind'];

/** The backup to build on, or null for a full one. `backups` are oldest first. Pure. */
export function chooseParent(
  backups: BackupRecord[],
  wanted: BackupKind | undefined,
  fullEvery: number,
  now: number,
): BackupRecord | null {
  const newest = backups.at(-1);
  if (!newest || wanted === 'full') return null;
  if (wanted === 'incremental') return newest;
  const full = backups.find(({ id }) => id === newest.full);
  return full && !hasPassed(fullEvery, full.startedAt, now) ? newest : null;
}

/** When the last backup of `parent`'s chain that read every page began; null if the next is due to do so. Pure. */
export function recentReadAll(
  backups: BackupRecord[],
  parent: BackupRecord,
  readAllEvery: number,
  now: number,
): string | null {
  const at = parent.readAllAt ?? (backups.find(({ id }) => id === parent.full) ?? parent).startedAt;
  return hasPassed(readAllEvery, at, now) ? null : at;
}

/** A nightly run that starts a little earlier than last week's must still count. */
function hasPassed(period: number, since: string, now: number): boolean {
  return now - Date.parse(since) >= period - Math.min(period / 10, 2 * 3600_000);
}
