import { isUtf8 } from 'node:buffer';
import { lstatSync, readdirSync, readlinkSync, type Stats, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { setImmediate as breathe } from 'node:timers/promises';
import { hasCode, refused } from '../../errors';
import { CONTROL_FILE } from '../../postgres/control';
import { isEmptiedFolder, isServerFolder, namesToBackUp, WAL_FOLDERS } from '../../postgres/data-files';
import { MAX_FILE } from '../../repository/backup-format/part-index';
import { isReserved, MAX_PATH, tablespaceLink } from '../../repository/backup-format/paths';
import { type FileStatus, stampOf } from '../../repository/backup-format/stamps';
import type { Tablespace } from '../../repository/backups';
import { formatBytes, printable } from '../../text/format';
import { unreadable } from './unreadable';
import { identityOf, missingFolder, requireFoldersPresent, waitForDrop, type WatchedFolder } from './vanished-disks';

/** Covers the coarsest file times, and a write that has set them but not yet its bytes. */
const QUIET_MS = 2000;

export interface ListedFile extends FileStatus {
  path: string;
  /** Null if the file changed so lately that another change might leave its times as they are. */
  stamp: string | null;
}

export interface Listing {
  /** In order of path. */
  files: ListedFile[];
  folders: string[];
  tablespaces: Tablespace[];
  watchedFolders: WatchedFolder[];
  groupAccess: boolean;
  warnings: string[];
}

function unlessGone<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

class Walk {
  readonly listing: Listing;
  private readonly root: Stats;
  private readonly quietBefore: number;
  /** Folders that are copied under another name, or not at all, should they lie inside the data directory. */
  private readonly elsewhere = new Set<string>();
  private readonly tablespaceRoots = new Map<string, Stats>();
  private seen = 0;

  constructor(
    private readonly pgdata: string,
    private readonly versionFolder: string,
    private readonly signal: AbortSignal,
    mappedAt: number,
  ) {
    const control = unlessGone(() => statSync(this.full(CONTROL_FILE)));
    if (!control) throw missingFolder(pgdata);
    // The checkpoint that began the backup wrote pg_control, which so tells the time by the file system's own clock.
    this.quietBefore = Math.min(Date.now(), control.ctimeMs, mappedAt) - QUIET_MS;
    this.root = statSync(pgdata);
    const watchedFolders = [{ path: pgdata, identity: identityOf(this.root) }];
    const groupAccess = (this.root.mode & 0o050) === 0o050;
    this.listing = { files: [], folders: [], tablespaces: [], watchedFolders, groupAccess, warnings: [] };
  }

  async run(): Promise<void> {
    for (const name of WAL_FOLDERS) {
      const wal = unlessGone(() => statSync(this.full(name)));
      if (wal) this.elsewhere.add(identityOf(wal));
    }
    for (const name of readdirSync(this.full('pg_tblspc'))) {
      if (/^[1-9]\d*$/.test(name)) await this.findTablespace(Number(name));
    }
    await this.enter('', [this.root]);
  }

  private full(path: string): string {
    return `${this.pgdata}/${path}`;
  }

  private leaveOut(path: string, why: string): void {
    this.listing.warnings.push(`${printable(path)} is not in the backup: ${why}.`);
  }

  private async findTablespace(oid: number): Promise<void> {
    const link = this.full(tablespaceLink(oid));
    if (!unlessGone(() => lstatSync(link))?.isSymbolicLink()) return;
    const target = unlessGone(() => readlinkSync(link));
    const path = `${link}/${this.versionFolder}`;
    const status = unlessGone(() => statSync(path));
    if (!status || target === undefined) return waitForDrop(link, `${target ?? link}/${this.versionFolder}`);
    const location = resolve(this.full('pg_tblspc'), target);
    this.listing.tablespaces.push({ oid, location, folder: this.versionFolder });
    this.listing.watchedFolders.push({ path, identity: identityOf(status), link });
    this.elsewhere.add(identityOf(status));
    this.tablespaceRoots.set(tablespaceLink(oid), status);
  }

  private namesIn(folder: string): string[] {
    const names = unlessGone(() => readdirSync(this.full(folder))) ?? [];
    if (!names.some((name) => name.includes('\ufffd'))) return names;
    return readdirSync(this.full(folder), 'buffer').flatMap((name) => {
      if (isUtf8(name)) return [name.toString()];
      this.leaveOut(`${folder || '.'}/${name.toString()}`, 'its name is not UTF-8');
      return [];
    });
  }

  /** `above` holds the folder's own status last. */
  private async enter(folder: string, above: Stats[]): Promise<void> {
    if (folder !== '') this.listing.folders.push(folder);
    for (const name of namesToBackUp(folder, this.namesIn(folder))) {
      const path = folder === '' ? name : `${folder}/${name}`;
      if (++this.seen % 2000 === 0) await breathe(undefined, { signal: this.signal });
      if (isReserved(folder, name) || path === CONTROL_FILE) continue;
      if (path.length > MAX_PATH) this.leaveOut(path, 'its path is too long');
      else if (isEmptiedFolder(path)) this.listing.folders.push(path);
      else {
        const status = unlessGone(() => lstatSync(this.full(path)));
        if (status?.isFile()) this.addFile(path, status);
        else if (status?.isDirectory()) await this.addFolder(path, status, above);
        else if (status?.isSymbolicLink()) await this.follow(path, above);
        else if (status) this.leaveOut(path, 'it is neither a file nor a folder');
      }
    }
  }

  private addFile(path: string, { size, ino, mtimeMs, ctimeMs }: Stats): void {
    if (size > MAX_FILE) {
      const message = `${printable(this.full(path))} has ${formatBytes(size)}, more than a backup can hold in one file.`;
      throw refused(message, 'Move it out of the data directory.');
    }
    const file: ListedFile = { path, size, inode: ino, mtimeMs, ctimeMs, stamp: null };
    if (Math.max(mtimeMs, ctimeMs) < this.quietBefore) file.stamp = stampOf(file);
    this.listing.files.push(file);
  }

  private async addFolder(path: string, status: Stats, above: Stats[], linked = false): Promise<void> {
    const identity = identityOf(status);
    if (this.elsewhere.has(identity)) return;
    if (above.some((other) => identityOf(other) === identity))
      return this.leaveOut(path, 'it links to a folder above it');
    if (linked || status.dev !== above.at(-1)?.dev) {
      this.listing.watchedFolders.push({ path: this.full(path), identity, link: linked ? this.full(path) : undefined });
    }
    await this.enter(path, [...above, status]);
  }

  private async follow(path: string, above: Stats[]): Promise<void> {
    const tablespace = this.tablespaceRoots.get(path);
    if (tablespace) return this.enter(`${path}/${this.versionFolder}`, [...above, tablespace]);
    // Any other numbered link there was made after the backup began, and replay makes it again.
    if (/^pg_tblspc\/[1-9]\d*$/.test(path)) return;
    const ownData = isServerFolder(path) && !/^pg_tblspc\/[^/]+$/.test(path);
    let target: Stats;
    try {
      target = statSync(this.full(path));
    } catch (error) {
      if (!hasCode(error, 'ENOENT', 'ELOOP', 'ENOTDIR')) throw error;
      return ownData ? waitForDrop(this.full(path), this.full(path)) : this.leaveOut(path, 'it is a link to nothing');
    }
    if (target.isFile()) this.addFile(path, target);
    else if (target.isDirectory() && ownData) await this.addFolder(path, target, above, true);
    else this.leaveOut(path, 'it is a link, and not to a file or to a folder of the cluster');
  }
}

/**
 * Lists what a backup holds of a data directory. Call it only once the backup has started. A file that was written after
 * `mappedAt` gets no stamp, since the page map may lack what was written.
 */
export async function listDataDirectory(
  pgdata: string,
  versionFolder: string,
  signal: AbortSignal,
  mappedAt = Infinity,
): Promise<Listing> {
  try {
    const walk = new Walk(pgdata, versionFolder, signal, mappedAt);
    await walk.run();
    await requireFoldersPresent(walk.listing.watchedFolders);
    walk.listing.files.sort((a, b) => (a.path < b.path ? -1 : 1));
    return walk.listing;
  } catch (error) {
    throw unreadable(error, pgdata);
  }
}
