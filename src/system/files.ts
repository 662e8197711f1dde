import { randomBytes } from 'node:crypto';
import { open, readdir, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { hasCode } from '../errors';

/** Turns "no such file" into null, and lets every other error through. */
export async function unlessAbsent<T>(work: Promise<T>): Promise<T | null> {
  try {
    return await work;
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return null;
    throw error;
  }
}

/** The names in a folder; none if it does not exist. */
export async function namesIn(folder: string): Promise<string[]> {
  return (await unlessAbsent(readdir(folder))) ?? [];
}

/** For a change of mode or owner. A network share may have neither, and leave that to its mount options. */
export function unlessUnsupported(error: unknown): void {
  if (!hasCode(error, 'EPERM', 'EACCES', 'ENOTSUP', 'ENOSYS', 'EINVAL')) throw error;
}

/** Syncs a file, or the entries of a folder. As in PostgreSQL, a file system may have no way to sync a folder. */
export async function syncPath(path: string): Promise<void> {
  const handle = await open(path, 'r');
  try {
    await handle.sync();
  } catch (error) {
    if (!hasCode(error, 'EINVAL', 'EBADF', 'ENOTSUP', 'ENOSYS') || !(await handle.stat()).isDirectory()) throw error;
  } finally {
    await handle.close();
  }
}

export function temporaryName(path: string): string {
  return `${path}.${randomBytes(6).toString('hex')}.tmp`;
}

/** Replaces a file in one step. A crash leaves the old content or the new, and at most a `.tmp` beside it. */
export async function writeDurably(path: string, data: string | Uint8Array, mode = 0o600): Promise<void> {
  const temporary = temporaryName(path);
  try {
    const handle = await open(temporary, 'wx', mode);
    try {
      await handle.writeFile(data);
      await handle.sync();
    } finally {
      await handle.close();
    }
    await rename(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
  await syncPath(dirname(path));
}

/** The end of a name that `temporaryName` gives. */
export const TEMPORARY = /\.[0-9a-f]{12}\.tmp$/;

/** Removes what a killed `writeDurably` left in a folder, in which nothing else is being written. */
export async function removeTemporaries(folder: string): Promise<void> {
  for (const name of await namesIn(folder)) if (TEMPORARY.test(name)) await rm(join(folder, name), { force: true });
}
