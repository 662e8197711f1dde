import { constants } from 'node:fs';
import { chmod, type FileHandle, link, lstat, mkdir, open, readdir, rename, rm, rmdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { hasCode, isPgtideError, messageOf, PgtideError } from '../../errors';
import { mapLimited } from '../../system/async';
import { namesIn, syncPath, TEMPORARY, temporaryName, unlessAbsent, unlessUnsupported } from '../../system/files';
import { damaged } from '../damaged';
import { StorageFull, StorageOutage } from './errors';
import { foldersOf, requireInside } from './keys';
import { MARKER, MAX_READ, type Range, type Storage, type StoredObject } from './storage';

const NEEDS_A_PERSON = ['EACCES', 'EPERM', 'EROFS', 'ENOTDIR', 'EISDIR', 'EFBIG', 'EINVAL'];
const NO_LINKS = ['EPERM', 'ENOTSUP', 'ENOSYS'];

/** A folder on a local or mounted file system. */
export class LocalStorage implements Storage {
  constructor(readonly place: string) {}

  prepare(): Promise<void> {
    return this.guarded('create', '', async () => {
      const first = await mkdir(this.place, { recursive: true, mode: 0o700 });
      await chmod(this.place, 0o700).catch(unlessUnsupported);
      for (let made = this.place; first && made.length >= first.length; made = dirname(made)) {
        await syncPath(dirname(made));
      }
    });
  }

  hasMarker(): Promise<boolean> {
    return this.guarded('read', MARKER, async () => (await unlessAbsent(stat(this.path(MARKER)))) !== null);
  }

  isEmpty(): Promise<boolean> {
    return this.guarded('list', '', async () => (await namesIn(this.place)).every((name) => name === 'lost+found'));
  }

  create(key: string, data: Uint8Array | AsyncIterable<Uint8Array>): Promise<'created' | 'exists'> {
    return this.guarded('write', key, async () => {
      if (key !== MARKER) await this.requireMarker();
      const path = this.path(key);
      const folders = foldersOf(key).map((folder) => this.path(folder));
      const temporary = temporaryName(path);
      const handle = await createIn(folders, temporary);
      let outcome: 'created' | 'exists';
      try {
        try {
          for await (const chunk of ArrayBuffer.isView(data) ? [data] : data) await handle.writeFile(chunk);
          await handle.sync();
        } finally {
          await handle.close();
        }
        outcome = await publish(temporary, path);
      } finally {
        await rm(temporary, { force: true });
      }
      // Whoever made these may have died before syncing them.
      await Promise.all([this.place, ...folders, ...(outcome === 'exists' ? [path] : [])].map(syncPath));
      return outcome;
    });
  }

  read(key: string, range?: Range): Promise<Buffer | null> {
    return this.guarded('read', key, async () => {
      // Without O_NONBLOCK, opening a named pipe would hang.
      const handle = await unlessAbsent(open(this.path(key), constants.O_RDONLY | constants.O_NONBLOCK));
      if (!handle) return this.requireMarker().then(() => null);
      try {
        const status = await handle.stat();
        if (!status.isFile()) throw damaged(key, 'it is not a regular file');
        const offset = range?.offset ?? 0;
        const length = Math.max(Math.min(range?.length ?? Infinity, status.size - offset), 0);
        if (length > MAX_READ) throw damaged(key, 'it is larger than any that pgtide writes');
        const buffer = Buffer.allocUnsafeSlow(length);
        for (let filled = 0; filled < length;) {
          const { bytesRead } = await handle.read(buffer, filled, length - filled, offset + filled);
          if (bytesRead === 0) return buffer.subarray(0, filled);
          filled += bytesRead;
        }
        return buffer;
      } finally {
        await handle.close();
      }
    });
  }

  async list(prefix: string): Promise<StoredObject[]> {
    return (await this.everything(prefix)).filter(({ key }) => !TEMPORARY.test(key));
  }

  names(prefix: string): Promise<string[]> {
    return this.guarded('list', prefix, () => namesIn(this.path(prefix)));
  }

  folders(prefix: string): Promise<string[]> {
    return this.guarded('list', prefix, async () => {
      const entries = (await unlessAbsent(readdir(this.path(prefix), { withFileTypes: true }))) ?? [];
      await this.requireMarker();
      return entries.filter((entry) => entry.isDirectory()).map((entry) => entry.name);
    });
  }

  remove(keys: string[]): Promise<void> {
    return this.guarded('remove', keys[0] ?? '', async () => {
      await this.requireMarker();
      await mapLimited(keys, 8, (key) => rm(this.path(key), { force: true }));
      const deepestFirst = [...new Set(keys.flatMap(foldersOf))].sort((a, b) => b.length - a.length);
      for (const path of deepestFirst.map((folder) => this.path(folder))) {
        await rmdir(path).catch(() => unlessAbsent(syncPath(path)));
      }
      await syncPath(this.place);
    });
  }

  async sweep(before: number, isKept?: (key: string) => boolean): Promise<number> {
    const stale = (await this.everything('')).filter(
      ({ key, modifiedAt }) => TEMPORARY.test(key) && modifiedAt < before && !isKept?.(key.replace(TEMPORARY, '')),
    );
    await this.remove(stale.map(({ key }) => key));
    return stale.length;
  }

  refusesOverwrite(): Promise<boolean> {
    return this.guarded('write', MARKER, async () => {
      const second = temporaryName(this.path(MARKER));
      try {
        await link(this.path(MARKER), second);
      } catch (error) {
        if (hasCode(error, ...NO_LINKS)) return false;
        throw error;
      }
      await rm(second, { force: true });
      return true;
    });
  }

  private everything(prefix: string): Promise<StoredObject[]> {
    return this.guarded('list', prefix, async () => {
      const found: StoredObject[] = [];
      const walk = async (folder: string): Promise<void> => {
        const names = (await unlessAbsent(readdir(this.path(folder)))) ?? [];
        const keys = names.map((name) => folder + name).filter((key) => key.startsWith(prefix));
        await mapLimited(keys, 8, async (key) => {
          const status = await unlessAbsent(lstat(this.path(key)));
          if (status?.isDirectory()) await walk(`${key}/`);
          else if (status) found.push({ key, size: status.size, modifiedAt: status.mtimeMs });
        });
      };
      await walk(prefix.slice(0, prefix.lastIndexOf('/') + 1));
      await this.requireMarker();
      return found;
    });
  }

  private path(key: string): string {
    return join(this.place, requireInside(key));
  }

  private async requireMarker(): Promise<void> {
    if (await this.hasMarker()) return;
    throw new StorageOutage(
      `The repository ${this.place} is not there.`,
      'If it is on a disk of its own, mount that. Only "pgtide init" makes a repository.',
    );
  }

  private async guarded<T>(verb: string, key: string, work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      // Only the system's errors are the disk's; the rest come from the caller's own stream.
      if (isPgtideError(error) || !(error as NodeJS.ErrnoException).syscall) throw error;
      const message = `Could not ${verb} ${join(this.place, key)}: ${messageOf(error)}`;
      if (hasCode(error, 'ENOSPC', 'EDQUOT')) throw new StorageFull(message);
      const hint = 'Check that the disk is healthy, and that the folder belongs to the user who runs PostgreSQL.';
      throw hasCode(error, ...NEEDS_A_PERSON)
        ? new PgtideError('unavailable', message, hint)
        : new StorageOutage(message, hint);
    }
  }
}

export async function listLocalClusters(place: string): Promise<string[]> {
  const names = await namesIn(place).catch((error: unknown) => {
    const hint = 'Check the place, and that this user may read it.';
    throw new PgtideError('unavailable', `Could not list ${place}: ${messageOf(error)}`, hint);
  });
  // Other users' folders, such as lost+found, cannot be looked into.
  const marked = await mapLimited(names, 8, (name) => stat(join(place, name, MARKER)).catch(() => null));
  return names.filter((_, index) => marked[index]);
}

/** Makes folders one at a time, so that a vanished repository is not made again. Expiry may remove an empty one. */
async function createIn(folders: string[], path: string): Promise<FileHandle> {
  for (let tries = 0; tries < 3; tries++) {
    const handle = await unlessAbsent(open(path, 'wx', 0o600));
    if (handle) return handle;
    for (const folder of folders) {
      await mkdir(folder, { mode: 0o700 }).catch((error: unknown) => {
        if (!hasCode(error, 'EEXIST', 'ENOENT')) throw error;
      });
    }
  }
  return open(path, 'wx', 0o600);
}

/** A hard link cannot overwrite. Where the file system has none, look first and rename. */
async function publish(temporary: string, path: string): Promise<'created' | 'exists'> {
  try {
    await link(temporary, path);
  } catch (error) {
    if (hasCode(error, 'EEXIST')) return 'exists';
    if (!hasCode(error, ...NO_LINKS)) throw error;
    if (await unlessAbsent(lstat(path))) return 'exists';
    await rename(temporary, path);
  }
  return 'created';
}
