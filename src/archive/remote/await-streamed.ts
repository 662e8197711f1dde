import { connectLive } from '../../cluster/connect';
import type { Context } from '../../cluster/context';
import type { RemoteCluster } from '../../cluster/open-store';
import { isPgtideError, PgtideError } from '../../errors';
import { type Connection, withConnection } from '../../postgres/connection';
import { formatLsn, type Lsn, parseLsn } from '../../postgres/lsn';
import { versionOf } from '../../postgres/versions';
import { pollUntil } from '../../system/async';
import { formatBytes, formatDuration } from '../../text/format';
import { walPosition } from '../slots';
import { slotOf, streamRemote } from './stream';

function stalled({ remote }: RemoteCluster, until: Lsn, timeoutMs: number): PgtideError {
  return new PgtideError(
    'failed',
    `The WAL up to ${formatLsn(until)} has not come through the slot ${remote.slot}: nothing has moved for ${formatDuration(timeoutMs)}.`,
    'The log of "pgtide serve" gives the reason, and pg_stat_replication shows who has the slot.',
  );
}

/** Does nothing if another process has just taken the slot. */
async function streamUntil(context: Context, live: RemoteCluster, until: Lsn, timeoutMs: number): Promise<void> {
  const { job } = context;
  const idle = new AbortController();
  const timer = setTimeout(() => idle.abort(stalled(live, until, timeoutMs)), timeoutMs);
  const onStored = (durable: Lsn): void => {
    timer.refresh();
    job.progress({ doing: `Streaming WAL, with ${formatBytes(Math.max(Number(until - durable), 0))} to go` });
  };
  try {
    await streamRemote({ ...context, job: { ...job, signal: AbortSignal.any([job.signal, idle.signal]) } }, live, {
      until,
      onStored,
    });
  } catch (error) {
    if (!isPgtideError(error, 'busy')) throw error;
  } finally {
    clearTimeout(timer);
  }
}

/**
 * Returns once the slot has passed `lsn`, by default the server's present position. Where nobody else streams, it does
 * so itself. It fails after `timeoutMs` without progress. If the slot was lost meanwhile, that WAL may be lost too.
 */
export function awaitStreamed(context: Context, live: RemoteCluster, timeoutMs: number, lsn?: Lsn): Promise<void> {
  const { cluster, job } = context;
  const wait = async (connection: Connection): Promise<void> => {
    const until = lsn ?? parseLsn(await connection.value<string>(walPosition(versionOf(live.store.system.major))));
    let [last, movedAt] = [0n, Date.now()];
    const hasPassed = async (): Promise<boolean> => {
      const slot = await slotOf(connection, live);
      const restart = slot?.restart ?? 0n;
      if (restart >= until) return true;
      if (restart !== last) [last, movedAt] = [restart, Date.now()];
      if (Date.now() - movedAt > timeoutMs) throw stalled(live, until, timeoutMs);
      if (slot?.active) job.progress({ doing: `Waiting for ${formatBytes(slot.heldBytes)} of WAL to be streamed` });
      else await streamUntil(context, live, until, timeoutMs);
      return false;
    };
    await pollUntil(hasPassed, { signal: job.signal });
  };
  return withConnection(connectLive(cluster), wait, job.signal);
}
