import { closeSync, existsSync, fsync, openSync, statSync } from 'node:fs';
import { promisify } from 'node:util';
import { messageOf, PgtideError } from '../../errors';
import { folderOf } from '../../postgres/data-files';
import { mapLimited } from '../../system/async';
import { canSyncWhole } from '../../system/disk';
import { run } from '../../system/run';
import { printable } from '../../text/format';
import { unwritable } from './unwritable';

const FLUSH_EVERY = 16 * 2 ** 20;
/** Leaves some of libuv's four threads for reading the repository. */
const FLUSHES_AT_ONCE = 2;
/** From this many files on, one `syncfs` is far quicker than an `fsync` for each. */
const MANY_FILES = 256;
const SYNC = '/bin/sync';

const syncDescriptor = promisify(fsync);

/** Unlike `syncPath`, takes one turn in libuv's threads instead of three, which tells with thousands of files. */
async function syncFile(path: string): Promise<void> {
  try {
    const fd = openSync(path, 'r');
    await syncDescriptor(fd).finally(() => closeSync(fd));
  } catch (error) {
    throw unwritable(error, path);
  }
}

async function syncFileSystems(folders: string[]): Promise<void> {
  const oneOnEach = [...new Map(folders.map((folder) => [statSync(folder).dev, folder])).values()];
  await run(SYNC, ['-f', '--', ...oneOnEach]).catch((error: unknown) => {
    const message = printable(`Could not sync the restored files: ${messageOf(error)}`);
    throw new PgtideError('unavailable', message, 'Check that the disk is healthy and has room, and restore again.');
  });
}

/**
 * Makes restored files durable. The kernel reports a failed write only once, and perhaps to a sync that was meant for
 * other files. So syncs run one after another, and once one has failed all later ones fail too.
 */
export class Syncer {
  private queue: Promise<void> = Promise.resolve();
  private readonly flushes = new Map<string, Promise<void>>();
  private readonly unflushed = new Map<string, number>();

  /** `pgdata` is absolute. */
  constructor(private readonly pgdata: string) {}

  /** Has the disk start on a large file while the rest of it is still being unpacked. */
  wrote(path: string, bytes: number): void {
    const unflushed = (this.unflushed.get(path) ?? 0) + bytes;
    const due = unflushed >= FLUSH_EVERY && !this.flushes.has(path) && this.flushes.size < FLUSHES_AT_ONCE;
    this.unflushed.set(path, due ? 0 : unflushed);
    if (!due) return;
    // One that fails stays in the map, where every later sync finds it.
    const flush = syncFile(`${this.pgdata}/${path}`).then(() => void this.flushes.delete(path));
    flush.catch(() => undefined);
    this.flushes.set(path, flush);
  }

  /** Syncs files, and the folders that name them. */
  sync(paths: string[]): Promise<void> {
    for (const path of paths) this.unflushed.delete(path);
    const full = (path: string): string => `${this.pgdata}/${path}`;
    const folders = [...new Set(paths.map(folderOf))].map(full);
    return (this.queue = this.queue.then(async () => {
      if (paths.length >= MANY_FILES && existsSync(SYNC) && folders.every(canSyncWhole)) await syncFileSystems(folders);
      else await mapLimited([...paths.map(full), ...folders], 3, syncFile);
      await Promise.all(this.flushes.values());
    }));
  }
}
