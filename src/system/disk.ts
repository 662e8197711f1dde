import { statfsSync } from 'node:fs';
import { access, constants, lstat, readFile, realpath, stat, statfs } from 'node:fs/promises';
import { release } from 'node:os';
import { dirname, join } from 'node:path';
import { mapLimited, succeeds } from './async';
import { namesIn, unlessAbsent } from './files';

export function isWithin(path: string, folder: string): boolean {
  return `${path}/`.startsWith(folder.endsWith('/') ? folder : `${folder}/`);
}

export function mayWriteTo(folder: string): Promise<boolean> {
  return succeeds(access(folder, constants.W_OK | constants.X_OK));
}

/** As `realpath`, for a path whose last parts need not exist yet. */
export async function realPlace(path: string): Promise<string> {
  const real = await realpath(path).catch(() => null);
  return real ?? join(await realPlace(dirname(path)), path.slice(dirname(path).length));
}

/** The file system that a path lies on, or would. */
export async function diskOf(path: string): Promise<{ device: number; freeBytes: number }> {
  const status = await unlessAbsent(stat(path));
  if (!status) return diskOf(dirname(path));
  const { bavail, bsize } = await statfs(path);
  return { device: status.dev, freeBytes: bavail * bsize };
}

/** True if a rename cannot cross between this folder and its parent. `path` is a real path. */
export async function isMountPoint(path: string): Promise<boolean> {
  const [own, parent] = await Promise.all([stat(path), stat(dirname(path))]);
  if (own.dev !== parent.dev) return true;
  // A bind mount keeps its device.
  const mounts = await readFile('/proc/self/mountinfo', 'utf8').catch(() => '');
  const unescape = (text = ''): string =>
    text.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  return mounts.split('\n').some((line) => unescape(line.split(' ')[4]) === path);
}

/** The bytes in a file or below a folder. Links are not followed. */
export async function sizeOf(path: string): Promise<number> {
  const status = await unlessAbsent(lstat(path));
  if (!status?.isDirectory()) return status?.size ?? 0;
  const sizes = await mapLimited(await namesIn(path), 8, (name) => sizeOf(join(path, name)));
  return sizes.reduce((sum, size) => sum + size, 0);
}

/** ext4, XFS and Btrfs. Others, FUSE among them, may take `syncfs` for less than `fsync`. */
const SYNCFS_TYPES = [0xef53, 0x58465342, 0x9123683e];

/** True if one `syncfs` is as good as an `fsync` for each file. Before Linux 5.8, it kept write errors to itself. */
export function canSyncWhole(folder: string): boolean {
  const [major = 0, minor = 0] = release().split('.').map(parseFloat);
  const reportsErrors = process.platform === 'linux' && (major > 5 || (major === 5 && minor >= 8));
  return reportsErrors && SYNCFS_TYPES.includes(statfsSync(folder).type);
}
