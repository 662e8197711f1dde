import { existsSync } from 'node:fs';
import { connectLive } from '../../cluster/connect';
import type { Context } from '../../cluster/context';
import { isPgtideError } from '../../errors';
import { readControl } from '../../postgres/control';
import { pollUntil } from '../../system/async';
import { formatBytes } from '../../text/format';
import { dropByHand, findSlot, type Slot } from '../slots';
import { SLOT } from './slot';
import { workingMark } from './stream';

export interface StreamingProblem {
  kind: string;
  message: string;
  hint: string;
}

/** The receiver takes a moment to reconnect and to report its position, and `serve` to drop a slot. */
const SETTLES_WITHIN_MS = 4000;
const DROP_BY_HAND = dropByHand(SLOT);

/** What is wrong with streaming and its slot. A server that cannot be asked is for others to report. */
export async function streamingProblems({ cluster, job }: Context): Promise<StreamingProblem[]> {
  const { pgdata } = cluster;
  if (!pgdata) return [];
  const isWorking = (slot: Slot | null): boolean => slot?.active === true && existsSync(workingMark(pgdata));
  const connection = await connectLive(cluster).catch((error: unknown) => {
    if (!isPgtideError(error)) throw error;
  });
  if (!connection) return [];
  return connection.use(async () => {
    const { version } = await readControl(pgdata);
    const limit = await connection.value<number>(`pg_size_bytes(current_setting('max_wal_size'))::float8`);
    const isSettled = async (): Promise<boolean> => {
      const slot = await findSlot(connection, version, SLOT);
      return cluster.streaming ? isWorking(slot) && (slot?.heldBytes ?? 0) <= limit : slot === null;
    };
    await pollUntil(isSettled, { timeoutMs: SETTLES_WITHIN_MS, signal: job.signal });
    const slot = await findSlot(connection, version, SLOT);
    const holds = `The replication slot ${SLOT} holds ${formatBytes(slot?.heldBytes ?? 0)} of WAL on the server's disk`;
    if (!cluster.streaming) {
      const hint = `"pgtide serve" drops it. Or run: ${DROP_BY_HAND}`;
      return slot ? [{ kind: 'slot-left-over', message: `${holds}, although streaming is off.`, hint }] : [];
    }
    const problems: StreamingProblem[] = [];
    if (!isWorking(slot)) {
      problems.push({
        kind: 'streaming-stopped',
        message: `WAL is not being streamed, so the open segment is not in the repository.${slot ? ` ${holds}.` : ''}`,
        hint: 'Check that "pgtide serve" is running; its log gives the reason.',
      });
    }
    if (slot && slot.heldBytes > limit) {
      problems.push({
        kind: 'slot-holds-wal',
        message: `${holds}, which is more than max_wal_size.`,
        hint: `Get streaming going again, or set "streaming: false". If the disk is nearly full, run: ${DROP_BY_HAND}`,
      });
    }
    return problems;
  }, job.signal);
}
