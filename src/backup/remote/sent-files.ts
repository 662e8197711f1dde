import { refused } from '../../errors';
import { LABEL_FILE } from '../../postgres/backup-label';
import { CONTROL_FILE } from '../../postgres/control';
import { folderOf, isClusterData, isEmptiedFolder, namesToBackUp } from '../../postgres/data-files';
import type { ArchiveEntry, BaseBackup } from '../../postgres/replication/base-backup';
import type { Report } from '../../postgres/replication/connection';
import { MAX_FILE } from '../../repository/backup-format/part-index';
import { isBackupPath, isReserved, tablespaceLink } from '../../repository/backup-format/paths';
import { copyBytes } from '../../system/buffers';
import { formatBytes, printable } from '../../text/format';
import type { Found } from '../files/copy';

/** They go into the last part, as they do in a local backup. */
const FINAL_FILES = [CONTROL_FILE, LABEL_FILE];
const MAX_SETTINGS_FILE = 2 ** 20;
const MAX_SETTINGS_BYTES = 16 * 2 ** 20;
const MAX_WARNINGS = 1000;

export interface SentFile {
  path: string;
  size: number;
  mtimeMs: number;
  /** Fills the buffer with the file's next bytes. All are to be read before the next file is asked for. */
  read: (into: Buffer) => Promise<void>;
}

function readerOf(bytes: Buffer): SentFile['read'] {
  let at = 0;
  return (into) => Promise.resolve(void copyBytes(bytes.subarray(at, (at += into.length)), into));
}

/** By the rules of a local backup. Older servers send more. Pure. */
function belongsInBackup(path: string): boolean {
  if (path === '') return true;
  const folder = folderOf(path);
  const name = path.slice(folder === '' ? 0 : folder.length + 1);
  return (
    !isEmptiedFolder(folder) &&
    !isReserved(folder, name) &&
    namesToBackUp(folder, [name]).length > 0 &&
    belongsInBackup(folder)
  );
}

/** Sorts out what the server sends. The lists are whole once `files` has ended. */
export class SentFiles {
  readonly found: Found = { files: [], folders: [], tablespaces: [], groupAccess: false };
  readonly finalFiles = new Map<string, Buffer>();
  /** The small files that may belong to the configuration. */
  readonly settingsFiles = new Map<string, Buffer>();
  readonly warnings: string[] = [];
  private settingsBytes = 0;
  private lostData?: string;

  /** `versionFolder` is that of this version below a tablespace's location. */
  constructor(
    private readonly backup: BaseBackup,
    private readonly versionFolder: string,
  ) {}

  /** The server passes over a link with no more than a warning, in its own language, even if tables lie behind it. */
  hear({ V: severity, M: message = '', R: routine }: Report): void {
    if (severity !== 'WARNING') return;
    const skipped = routine === 'sendDir' && /\.\/([\w./-]+)/.exec(message)?.[1];
    if (routine === 'sendDir' && (skipped ? isClusterData(skipped) : message.includes(this.versionFolder)))
      this.lostData ??= message;
    if (this.warnings.length < MAX_WARNINGS) this.warnings.push(`The server warned: ${printable(message)}.`);
  }

  async *files(): AsyncGenerator<SentFile, void> {
    for (const { oid, location } of this.backup.archives) {
      if (oid === null) continue;
      if (location.startsWith('/')) this.found.tablespaces.push({ oid, location, folder: this.versionFolder });
      else this.found.folders.push(tablespaceLink(oid));
    }
    for await (const entry of this.backup.entries()) {
      const file = await this.sort(entry);
      if (file) yield file;
    }
    if (this.lostData)
      throw refused(
        `The server left some of its data out of the backup: ${printable(this.lostData)}.`,
        'Replace that link with a mount or a tablespace, or install pgtide on that host, where it follows links.',
      );
    const folders = new Set(this.found.folders);
    this.found.folders = [...folders].sort();
    // One that was dropped meanwhile comes empty.
    this.found.tablespaces = this.found.tablespaces.filter(({ oid, folder }) =>
      folders.has(`${tablespaceLink(oid)}/${folder}`),
    );
  }

  /** Null unless it is a file for an ordinary part. */
  private async sort({ archive, header, read }: ArchiveEntry): Promise<SentFile | null> {
    const { type, size, mode, mtimeMs } = header;
    const name = header.name.replace(/^\.\/|\/$/g, '');
    const path = archive.oid === null ? name : `${tablespaceLink(archive.oid)}/${name}`;
    const readAll = async (): Promise<Buffer> => {
      const bytes = Buffer.alloc(size);
      return read(bytes).then(() => bytes);
    };
    if (type === 'file' && FINAL_FILES.includes(path) && size <= MAX_SETTINGS_BYTES) {
      this.finalFiles.set(path, await readAll());
      return null;
    }
    if (!belongsInBackup(path) || (type !== 'file' && type !== 'directory')) return null;
    if (!isBackupPath(path) || path.includes('\ufffd')) {
      this.warnings.push(`${printable(path)} is not in the backup: its name cannot be stored.`);
      return null;
    }
    if (type === 'directory') {
      this.found.folders.push(path);
      return null;
    }
    if (size > MAX_FILE)
      throw refused(
        `${printable(path)} has ${formatBytes(size)}, more than a backup can hold in one file.`,
        'Move it out of the data directory.',
      );
    if (path === 'PG_VERSION') this.found.groupAccess = (mode & 0o040) !== 0;
    this.found.files.push({ path });
    const file = { path, size, mtimeMs, read };
    const isConf = path.endsWith('.conf');
    const hasRoom = this.settingsBytes + size <= MAX_SETTINGS_BYTES * (isConf ? 2 : 1);
    if (!(isConf || (!isClusterData(path) && !path.endsWith('log'))) || size > MAX_SETTINGS_FILE || !hasRoom)
      return file;
    this.settingsBytes += size;
    this.settingsFiles.set(path, await readAll());
    return { ...file, read: readerOf(this.settingsFiles.get(path)!) };
  }
}
