// Whole files and folders, from SFTP's small requests.
import { posix } from 'node:path';
import type { FileEntryWithStats, OpenMode, Stats } from 'ssh2';
import { mapLimited } from '../../../system/async';
import { damaged } from '../../damaged';
import { MAX_READ, type Range } from '../storage';
import { DiskFull, hasStatus, type Session, STATUS } from './session';

/** The library would cut a longer write into pieces that arrive out of order, which some servers refuse. */
const WRITE_CHUNK = 31 * 1024;
const READ_CHUNK = 128 * 1024;
const BYTES_AT_ONCE = 4 * 2 ** 20;

export function unlessAbsent(error: unknown): null {
  if (hasStatus(error, STATUS.noSuchFile)) return null;
  throw error;
}

function inChunks(
  length: number,
  size: number,
  work: (from: number, to: number) => Promise<unknown>,
): Promise<unknown> {
  const starts = Array.from({ length: Math.ceil(length / size) }, (_, number) => number * size);
  return mapLimited(starts, Math.ceil(BYTES_AT_ONCE / size), (from) => work(from, Math.min(from + size, length)));
}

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
    inChunks(length, READ_CHUNK, async (from, to) => {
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

/** A file that is being written. It is opened only once, since some servers empty a file whenever it is opened. */
export class OpenFile {
  private isOpen = true;

  private constructor(
    readonly session: Session,
    readonly path: string,
    private readonly handle: Buffer,
  ) {
    session.uploads++;
  }

  static async create(session: Session, path: string): Promise<OpenFile> {
    return new OpenFile(session, path, await noticingFull(session, path, open(session, path, 'w')));
  }

  /** Syncs too, so that no single sync takes long. */
  async write(data: Uint8Array, offset: number): Promise<void> {
    const { session, handle } = this;
    const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
    const writing = inChunks(bytes.length, WRITE_CHUNK, (from, to) =>
      session.call<void>((sftp, done) => sftp.write(handle, bytes, from, to - from, offset + from, done)),
    );
    await noticingFull(
      session,
      this.path,
      writing.then(() => sync(session, handle)),
    );
  }

  /** A server may report a failed write only now. */
  async close(): Promise<void> {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.session.uploads--;
    await noticingFull(
      this.session,
      this.path,
      withHandle(this.session, this.handle, () => Promise.resolve()),
    );
  }
}

export async function writeFile(session: Session, path: string, data: Uint8Array): Promise<void> {
  const file = await OpenFile.create(session, path);
  await file.write(data, 0).catch(async (error: unknown) => {
    await file.close().catch(() => undefined);
    throw error;
  });
  await file.close();
}

function sync(session: Session, handle: Buffer): Promise<unknown> {
  return session.extension<void>((sftp, done) => sftp.ext_openssh_fsync(handle, done));
}

function noticingFull<T>(session: Session, path: string, write: Promise<T>): Promise<T> {
  return write.catch(async (error: unknown) => {
    throw hasStatus(error, STATUS.failure) && (await isFull(session, path)) ? new DiskFull('its disk is full') : error;
  });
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
  if (!handle) return;
  await withHandle(session, handle, () => sync(session, handle)).catch((error: unknown) => {
    if (!hasStatus(error, STATUS.invalid)) throw error;
  });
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
  // OpenSSH passes over the entries of a folder that may be read and not entered. Opening "." fails there.
  const handle = await session
    .call<Buffer>((sftp, done) => sftp.opendir(`${path.replace(/\/$/, '')}/.`, done))
    .catch(unlessAbsent);
  const entries: FileEntryWithStats[] = [];
  const readAll = async (folder: Buffer): Promise<void> => {
    for (;;) entries.push(...(await session.call<FileEntryWithStats[]>((sftp, done) => sftp.readdir(folder, done))));
  };
  const unlessEnded = (error: unknown): void => {
    if (!hasStatus(error, STATUS.end)) throw error;
  };
  if (handle) await withHandle(session, handle, () => readAll(handle).catch(unlessEnded));
  return entries;
}
