// Whole files and folders, from SFTP's small requests.
import { posix } from 'node:path';
import type { FileEntryWithStats, OpenMode, Stats } from 'ssh2';
import { mapLimited } from '../../../system/async';
import { damaged } from '../../damaged';
import { MAX_READ, type Range } from '../storage';
import { DiskFull, hasStatus, type Session, STATUS } from './session';

/** The library cuts a longer request down to what the server takes, and then sends its pieces in turn. */
const CHUNK = 128 * 1024;
const CHUNKS_AT_ONCE = 32;

export function unlessAbsent(error: unknown): null {
  if (hasStatus(error, STATUS.noSuchFile)) return null;
  throw error;
}

function inChunks(length: number, work: (from: number, to: number) => Promise<unknown>): Promise<unknown> {
  const starts = Array.from({ length: Math.ceil(length / CHUNK) }, (_, number) => number * CHUNK);
  return mapLimited(starts, CHUNKS_AT_ONCE, (from) => work(from, Math.min(from + CHUNK, length)));
}

/** A server may report a failed write only on closing. */
async function withHandle<T>(session: Session, handle: Buffer, work: () => Promise<T>): Promise<T> {
  const close = (): Promise<void> => session.call<void>((sftp, done) => sftp.close(handle, done));
  const result = await work().catch(async (error: unknown) => {
    await close().catch(() => undefined);
    throw error;
  });
  await close();
  return result;
}

function open(session: Session, path: string, mode: OpenMode): Promise<Buffer> {
  return session.call<Buffer>((sftp, done) => sftp.open(path, mode, mode === 'w' ? { mode: 0o600 } : {}, done));
}

export function statusOf(session: Session, path: string): Promise<Stats | null> {
  return session.call<Stats>((sftp, done) => sftp.stat(path, done)).catch(unlessAbsent);
}

export async function readFile(session: Session, path: string, range?: Range): Promise<Buffer | null> {
  const status = await statusOf(session, path);
  if (status && !status.isFile()) throw damaged(path, 'it is not a regular file');
  const offset = range?.offset ?? 0;
  const length = Math.max(Math.min(range?.length ?? Infinity, (status?.size ?? 0) - offset), 0);
  if (length > MAX_READ) throw damaged(path, 'it is larger than any that pgtide writes');
  const handle = status && (await open(session, path, 'r').catch(unlessAbsent));
  if (!handle) return null;
  const bytes = Buffer.allocUnsafeSlow(length);
  await withHandle(session, handle, () =>
    inChunks(length, async (from, to) => {
      for (let at = from; at < to;) {
        const count = await session.call<number>((sftp, done) =>
          sftp.read(handle, bytes, at, to - at, offset + at, done),
        );
        if (!count) throw new Error('the file is shorter than it was a moment ago');
        at += count;
      }
    }),
  );
  return bytes;
}

/** Writes and syncs. `w` makes the file anew, and `r+` fails if it has gone. */
export async function writeFile(
  session: Session,
  path: string,
  mode: 'w' | 'r+',
  data: Uint8Array,
  offset = 0,
): Promise<void> {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
  try {
    const handle = await open(session, path, mode);
    await withHandle(session, handle, async () => {
      await inChunks(bytes.length, (from, to) =>
        session.call<void>((sftp, done) => sftp.write(handle, bytes, from, to - from, offset + from, done)),
      );
      await session.extension<void>((sftp, done) => sftp.ext_openssh_fsync(handle, done));
    });
  } catch (error) {
    throw hasStatus(error, STATUS.failure) && (await isFull(session, path)) ? new DiskFull('its disk is full') : error;
  }
}

async function isFull(session: Session, path: string): Promise<boolean> {
  type Space = { f_bavail: number; f_frsize: number };
  const space = await session
    .extension<Space>((sftp, done) => sftp.ext_openssh_statvfs(posix.dirname(path), done))
    .catch(() => null);
  return space !== null && space.f_bavail * space.f_frsize < 2 ** 20;
}

/** OpenSSH opens a folder as it does a file. Where a server refuses, new names are as durable as it makes them. */
export async function syncFolder(session: Session, path: string): Promise<void> {
  const handle = await open(session, path, 'r').catch((error: unknown) => {
    if (session.isClosed) throw error;
  });
  if (handle)
    await withHandle(session, handle, () =>
      session.extension<void>((sftp, done) => sftp.ext_openssh_fsync(handle, done)),
    );
}

/** True if it made the folder. */
export async function makeFolder(session: Session, path: string): Promise<boolean> {
  try {
    await session.call<void>((sftp, done) => sftp.mkdir(path, { mode: 0o700 }, done));
    return true;
  } catch (error) {
    if (await statusOf(session, path)) return false;
    throw error;
  }
}

/** Empty if the folder is absent. */
export async function entriesIn(session: Session, path: string): Promise<FileEntryWithStats[]> {
  const entries = await session
    .call<FileEntryWithStats[]>((sftp, done) => sftp.readdir(path, done))
    .catch(unlessAbsent);
  return entries ?? [];
}
