import { open, readdir, stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { messageOf, PgtideError } from '../errors';
import { isSegmentName } from '../postgres/lsn';
import { isRecovering } from '../postgres/signal-files';
import type { Store } from '../repository/store';
import { putWal, walKey, walKind } from '../repository/wal';
import { withBuffer } from '../system/buffers';
import { unlessAbsent } from '../system/files';
import type { Moment } from '../text/moment';

export interface Pushed {
  outcome: 'stored' | 'duplicate';
  /** The file's modification time, both before and after the stored bytes were read. */
  modifiedAt: Moment;
}

/** Archives one file, under its own name. On return it is durable. */
export function pushFile(store: Store, path: string): Promise<Pushed> {
  const name = basename(path);
  return withBuffer(store.system.segmentSize + 1, async (buffer) => {
    walKey(name);
    const { bytes, modifiedAt } = await readSteady(path, buffer).catch((error: unknown) => {
      const hint = 'Check the path, and the disk that holds the WAL.';
      throw new PgtideError('failed', `Could not archive ${path}: ${messageOf(error)}`, hint);
    });
    const closed = isSegmentName(name) && (await closedByThisPrimary(resolve(path), modifiedAt));
    return { outcome: await putWal(store, name, bytes, closed ? { closedAt: modifiedAt } : {}), modifiedAt };
  });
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
