import { open, readdir, stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { messageOf, PgtideError } from '../errors';
import { isSegmentName } from '../postgres/lsn';
import { isRecovering } from '../postgres/signal-files';
import type { WalFormat } from '../postgres/wal/types';
import type { Store } from '../repository/store';
import { packChecked, putWal, walKey, walKind } from '../repository/wal';
import { withBuffer } from '../system/buffers';
import { unlessAbsent } from '../system/files';
import { asBuffer } from '../system/pool';
import type { Moment } from '../text/moment';

export interface Pushed {
  outcome: 'stored' | 'duplicate';
  /** The file's modification time, both before and after the stored bytes were read. */
  modifiedAt: Moment;
}

/** The bytes that `use` gets are good only until it has ended. */
function withFile<T>(
  system: WalFormat,
  path: string,
  use: (bytes: Buffer, labels: { closedAt?: Moment }) => T | Promise<T>,
): Promise<[T, Moment]> {
  const name = basename(path);
  return withBuffer(system.segmentSize + 1, async (buffer) => {
    walKey(name);
    const { bytes, modifiedAt } = await readSteady(path, buffer).catch((error: unknown) => {
      const hint = 'Check the path, and the disk that holds the WAL.';
      throw new PgtideError('failed', `Could not archive ${path}: ${messageOf(error)}`, hint);
    });
    const closed = isSegmentName(name) && (await closedByThisPrimary(resolve(path), modifiedAt));
    return [await use(bytes, closed ? { closedAt: modifiedAt } : {}), modifiedAt];
  });
}

/** Archives one file, under its own name. On return it is durable. */
export async function pushFile(store: Store, path: string): Promise<Pushed> {
  const [outcome, modifiedAt] = await withFile(store.system, path, (bytes, labels) =>
    putWal(store, basename(path), bytes, labels),
  );
  return { outcome, modifiedAt };
}

export interface Packed {
  bytes: Uint8Array;
  modifiedAt: Moment;
}

/** The part of `pushFile` that needs a processor, and no repository. */
export async function packFile(system: WalFormat, path: string): Promise<Packed> {
  const [packed, modifiedAt] = await withFile(system, path, (bytes, labels) =>
    packChecked(system, basename(path), bytes, labels),
  );
  // A view would take its whole buffer along to the other thread.
  return { bytes: new Uint8Array(packed), modifiedAt };
}

/** The rest of it. */
export async function pushPacked(store: Store, path: string, { bytes, modifiedAt }: Packed): Promise<Pushed> {
  const outcome = await store.put(walKey(basename(path)), asBuffer(bytes));
  return outcome === 'created' ? { outcome: 'stored', modifiedAt } : pushFile(store, path);
}

async function readSteady(path: string, buffer: Buffer): Promise<{ bytes: Buffer; modifiedAt: Moment }> {
  const handle = await open(path, 'r');
  try {
    const before = await handle.stat({ bigint: true });
    if (before.size >= buffer.length) throw new Error(`it has ${before.size} bytes, more than a segment`);
    let length = 0;
    for (let last = -1; length > last;) {
      last = length;
      length += (await handle.read(buffer, length, buffer.length - length, length)).bytesRead;
    }
    const after = await handle.stat({ bigint: true });
    if (after.mtimeNs !== before.mtimeNs || BigInt(length) !== after.size) throw new Error('it is still being written');
    return { bytes: buffer.subarray(0, length), modifiedAt: Number(after.mtimeNs / 1000n) };
  } finally {
    await handle.close();
  }
}

/**
 * A segment's modification time is its closing time only if the server wrote it as a primary. One that was received,
 * restored or copied bears a later time than its content. Those predate the server's start or its timeline.
 */
async function closedByThisPrimary(path: string, modifiedAt: Moment): Promise<boolean> {
  const [folder, name] = [dirname(path), basename(path)];
  const pgdata = dirname(folder);
  if (isRecovering(pgdata) || !(await unlessAbsent(stat(join(folder, 'archive_status', `${name}.ready`)))))
    return false;
  const started = await unlessAbsent(stat(join(pgdata, 'postmaster.opts')));
  if (!started || modifiedAt < started.mtimeMs * 1000) return false;
  // A promotion makes the new timeline's first segment before it removes the signal file.
  return (await readdir(folder)).every((other) => !walKind(other) || other.slice(0, 8) <= name.slice(0, 8));
}
