import { mkdir, rm, writeFile } from 'node:fs/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { connectLive } from '../../cluster/connect';
import { type Context, ownFolder, pgdataOf } from '../../cluster/context';
import { type LocalCluster, openLocalCluster } from '../../cluster/open-store';
import { redact } from '../../config/secrets';
import { PgtideError, refused } from '../../errors';
import { findClient } from '../../postgres/client-programs';
import { type Connection, withConnection } from '../../postgres/connection';
import { readLaunch } from '../../postgres/launch';
import { findPostmaster, type Postmaster } from '../../postgres/server';
import { runDependent } from '../../system/dependent-process';
import { namesIn } from '../../system/files';
import { tryLock } from '../../system/lock';
import { formatBytes } from '../../text/format';
import { readAgentSettings } from '../agent/settings';
import { createSlot, requireMayStream } from '../slots';
import { TAIL_EVERY_MS } from '../tails';
import { loginFor } from './login';
import { dropSlot, SLOT } from './slot';
import { Uploader } from './uploader';

const MOST_LOCAL_BYTES = 256 * 2 ** 20;
const FEWEST_LOCAL_SEGMENTS = 3;

/** Where the receiver writes. It holds nothing that the server lacks, and is emptied between two streams. */
function streamFolder(pgdata: string): string {
  return ownFolder(pgdata, 'stream');
}

/** There once a stream has got WAL into the repository, so that one that fails again and again never looks well. */
export function workingMark(pgdata: string): string {
  return ownFolder(pgdata, 'stream', 'working');
}

/** Throws once the folder holds too much, which it does only while the repository is slower than the server. */
async function watchFolder({ pgdata, store }: LocalCluster, signal: AbortSignal): Promise<void> {
  const { segmentSize } = store.system;
  const limit = Math.max(MOST_LOCAL_BYTES, FEWEST_LOCAL_SEGMENTS * segmentSize);
  while (!signal.aborted) {
    if ((await namesIn(streamFolder(pgdata))).length * segmentSize > limit) {
      const message = `More than ${formatBytes(limit)} of streamed WAL waited for ${store.storage.place}.`;
      throw new PgtideError('unavailable', message, 'Check how fast the repository can be written.');
    }
    await delay(TAIL_EVERY_MS / 4, undefined, { signal }).catch(() => undefined);
  }
}

async function keepStoring(uploader: Uploader, signal: AbortSignal, onWorking: () => Promise<void>): Promise<void> {
  let isWorking = false;
  while (await delay(TAIL_EVERY_MS, true, { signal }).catch(() => false)) {
    await uploader.keep();
    if (!isWorking && !signal.aborted) await onWorking();
    isWorking = true;
  }
}

/** Runs the receiver, the uploader and the watch on the disk. When one of them ends, all do. */
async function receive(
  { cluster, job }: Context,
  live: LocalCluster,
  postmaster: Postmaster,
  program: string,
): Promise<void> {
  const folder = streamFolder(live.pgdata);
  await mkdir(folder, { mode: 0o700 });
  const uploader = new Uploader(live, folder);
  const over = new AbortController();
  const signal = AbortSignal.any([job.signal, over.signal]);
  const { args, env } = loginFor(cluster, postmaster);
  const options = [`--directory=${folder}`, `--slot=${SLOT}`, '--no-loop', '--status-interval=1', ...args];
  const receiver = runDependent(program, options, { env, signal });
  const onWorking = async (): Promise<void> => {
    await writeFile(workingMark(live.pgdata), '', { mode: 0o600 });
    job.progress({ doing: 'Streaming WAL' });
  };
  const parts = [receiver, keepStoring(uploader, signal, onWorking), watchFolder(live, signal)];
  const outcomes = await Promise.allSettled(parts.map((part) => part.finally(() => over.abort())));
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  await uploader.keep(true);

  const now = await findPostmaster(live.pgdata);
  if (job.signal.aborted || now?.pid !== postmaster.pid || now.status === 'stopping') return;
  throw new PgtideError(
    'unavailable',
    `The WAL receiver ended: ${redact((await receiver).stderr) || 'it was killed'}`,
    'It needs max_wal_senders above 0, and a "replication" line in pg_hba.conf.',
  );
}

/** Takes away the slot and the local files of a stream that has ended. True if there was a slot. */
export async function clearStream(context: Context): Promise<boolean> {
  const dropped = await dropSlot(context);
  await rm(streamFolder(pgdataOf(context.cluster)), { recursive: true, force: true });
  return dropped;
}

/**
 * Streams until the server stops, the job is aborted or something fails; it returns at once if no server is ready.
 * Each stream has a new slot and begins with the open segment. So a slot holds WAL unused only after a kill.
 */
export async function streamWal(context: Context): Promise<void> {
  const { cluster, job } = context;
  const pgdata = pgdataOf(cluster);
  const postmaster = await findPostmaster(pgdata);
  if (!postmaster || ['starting', 'stopping'].includes(postmaster.status)) return;
  if ((await readAgentSettings(pgdata))?.push === false) {
    const hint = 'Set "streaming: false", or run "pgtide init" to make it a cluster of its own.';
    throw refused(`${pgdata} is a copy, whose WAL must stay out of the repository.`, hint);
  }
  const lock = await tryLock(ownFolder(pgdata, 'locks', 'streaming'));
  if (!lock) throw new PgtideError('busy', `Another pgtide streams the WAL of ${pgdata}.`);
  try {
    await clearStream(context);
    const live = await openLocalCluster(cluster);
    const hints = [cluster.bin, (await readLaunch(pgdata)).bin];
    const { major } = live.store.system;
    const program = await findClient(['pg_receivewal', ...(major < 10 ? ['pg_receivexlog'] : [])], major, hints);
    const prepare = (open: Connection): Promise<void> =>
      requireMayStream(open, SLOT).then(() => createSlot(open, SLOT, false));
    await withConnection(connectLive(cluster), prepare, job.signal);
    await receive(context, live, postmaster, program);
  } finally {
    await clearStream(context).catch(() => undefined);
    await lock.release();
  }
}
