import type { Lsn } from '../lsn';

/** The files of a base backup. They need not be consistent: the WAL from `startLsn` on makes them so. */
export interface BackupFiles {
  startLsn: Lsn;
  /** Relative to the data directory, with tablespaces under `pg_tblspc/<oid>/`. */
  files: string[];
  /** Null if the backup has no such file, or one of more than `mostBytes`. */
  read: (path: string, mostBytes?: number) => Promise<Buffer | null>;
}

/** The folder of each database's catalogs, by its OID. The shared ones are under 0. */
export function catalogFolders({ files }: BackupFiles): Map<number, string> {
  const folders = new Map([[0, 'global']]);
  for (const path of files) {
    const match = /^((?:base|pg_tblspc\/\d+\/[^/]+)\/(\d+))\/pg_filenode\.map$/.exec(path);
    if (match) folders.set(Number(match[2]), match[1]!);
  }
  return folders;
}
