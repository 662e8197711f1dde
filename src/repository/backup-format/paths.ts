import { isClusterData, WAL_FOLDERS } from '../../postgres/data-files';

/** PostgreSQL's own limit. */
export const MAX_PATH = 1024;

/** Names that are neither backed up nor touched by a restore. `folder` is empty for the data directory itself. */
export function isReserved(folder: string, name: string): boolean {
  return name === 'lost+found' || name.startsWith('pgtide-aside-') || (folder === '' && name === 'pgtide');
}

/** True if a backup may hold this path: one that stays inside the data directory and clear of what a restore leaves untouched. */
export function isBackupPath(path: string): boolean {
  if (path.length > MAX_PATH || /[\0\p{Cs}]/u.test(path)) return false;
  const names = path.split('/');
  if (names.length > 1 && WAL_FOLDERS.includes(names[0]!)) return false;
  return names.every((name, depth) => !/^\.{0,2}$/.test(name) && !isReserved(depth === 0 ? '' : names[0]!, name));
}

export function tablespaceLink(oid: number): string {
  return `pg_tblspc/${oid}`;
}

/** The OID of the tablespace that a path lies in; NaN if it lies in none. */
export function tablespaceOf(path: string): number {
  return Number(/^pg_tblspc\/(\d+)\//.exec(path)?.[1]);
}

export function modesOf(groupAccess: boolean): { folder: number; file: number } {
  return groupAccess ? { folder: 0o750, file: 0o640 } : { folder: 0o700, file: 0o600 };
}

/** A backup holds no modes. A file that is not data may be a key, which the server refuses if the group can read it. */
export function fileModeOf(path: string, groupAccess: boolean): number {
  return modesOf(groupAccess && isClusterData(path)).file;
}
