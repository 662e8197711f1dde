import type { Context } from '../../cluster/context';
import { FRAME_TARGET } from '../../repository/backup-format/frames';
import { nameOfPart } from '../../repository/backup-format/objects';
import { hashSecret } from '../../repository/backup-format/pages';
import type { Store } from '../../repository/store';
import { rateLimiter } from '../../system/rate-limit';
import { beginAttempt } from '../files/attempt';
import { capped } from '../files/copy';
import { Parent } from '../files/parent';
import { FRAMES_PER_CALL, type PackCall, type PartEntry, type StoredPart, writePart } from '../files/part';
import { PART_FILES, partLimit, roomFor } from '../files/plan';
import type { CopyRequest, RunningBackup } from '../source';
import type { SentFile, SentFiles } from './sent-files';

/** A frame is closed by the range that takes it past its target. */
const INBOX = FRAMES_PER_CALL * 2 * FRAME_TARGET;

/** Cuts the files into parts and frames as they come. Their bytes reach the threads in shared memory that is used again. */
class Cutter {
  private readonly inboxes: Buffer[] = [];
  private next?: SentFile;

  constructor(
    private readonly files: AsyncGenerator<SentFile, void>,
    private readonly parent: Parent | null,
    private readonly partBytes: number,
  ) {}

  async hasMore(): Promise<boolean> {
    this.next ??= (await this.files.next()).value ?? undefined;
    return this.next !== undefined;
  }

  async *nextPart(): AsyncGenerator<PackCall> {
    let [call, filled] = [this.newCall(), 0];
    for (let [count, bytes] = [0, 0]; count < PART_FILES && (await this.hasMore()); count++) {
      const { read, ...file } = this.next!;
      if (count > 0 && bytes + file.size > this.partBytes) break;
      [this.next, bytes] = [undefined, bytes + file.size];
      const entry: PartEntry = { ...file, stamp: null, previous: await this.parent?.entryFor(file.path) };
      for (let start = 0; start === 0 || start < file.size; start += FRAME_TARGET) {
        if (filled >= FRAME_TARGET) {
          if (call.frames.length < FRAMES_PER_CALL) call.frames.push([]);
          else {
            yield call;
            call = this.newCall();
          }
          filled = 0;
        }
        const length = Math.min(file.size - start, FRAME_TARGET);
        const range = { entry, start, length, data: call.room.subarray(0, length) };
        call.room = call.room.subarray(length);
        await read(range.data);
        call.frames.at(-1)!.push(range);
        filled += roomFor(range);
      }
    }
    yield { ...call, isLast: true };
  }

  private newCall(): PackCall & { room: Buffer } {
    const inbox = this.inboxes.pop() ?? Buffer.from(new SharedArrayBuffer(INBOX));
    return { frames: [[]], isLast: false, room: inbox, release: () => void this.inboxes.push(inbox) };
  }
}

/** Stores all that the server sends or, with a parent, the pages that differ from it. A stream cannot be resumed. */
export async function copySent(
  { cluster, pool, job }: Context,
  store: Store,
  sent: SentFiles,
  totalBytes: number,
  { id, ...request }: CopyRequest,
): ReturnType<RunningBackup['copy']> {
  const parent = request.parent && (await Parent.open(store, request.parent));
  const base = parent && { id: parent.id, seed: parent.manifest.seed };
  const attempt = await beginAttempt({ store, id, parent: base, files: [], signal: job.signal });
  const cutter = new Cutter(sent.files(), parent, partLimit(totalBytes));
  const pace = rateLimiter(cluster.backup.maxRate, job.signal);
  let doneBytes = 0;
  const beforeRead = (bytes: number): Promise<void> => {
    job.signal.throwIfAborted();
    job.progress({
      doing: 'Copying files',
      doneBytes: (doneBytes += bytes),
      totalBytes: Math.max(totalBytes, doneBytes),
    });
    return pace(bytes);
  };
  const settings = { pgdata: '', secret: hashSecret(attempt.seed), groupAccess: false, checksums: null };
  const writing: Promise<StoredPart>[] = [];
  try {
    // One part is made durable while the next is being received.
    while (await cutter.hasMore()) {
      await writing.at(-2);
      const name = nameOfPart(attempt.number, writing.length + 1);
      await new Promise<void>((allStarted, fail) => {
        const part = { store, id, name, settings, sources: cutter.nextPart(), unchanged: [], beforeRead, allStarted };
        writing.push(writePart(part, pool).then((written) => written.part));
        writing.at(-1)!.catch(fail);
      });
    }
  } finally {
    await Promise.allSettled(writing);
  }
  const parts = await Promise.all(writing);
  return {
    warnings: capped(sent.warnings),
    badPages: [],
    badPageCount: 0,
    files: sent.found.files.length,
    databaseBytes: doneBytes,
    readBytes: doneBytes,
    keptParts: 0,
    unexpected: [],
    read: { method: 'all', bytes: doneBytes },
    state: { attempt, listing: sent.found, parts, vanished: new Set(), lastPart: parts.length },
  };
}
