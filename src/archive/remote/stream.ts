import { connectLive, connectReplication } from '../../cluster/connect';
import type { Context } from '../../cluster/context';
import { openRemoteCluster, type RemoteCluster } from '../../cluster/open-store';
import { describeServer } from '../../cluster/remote-server';
import type { RemoteConfig } from '../../config/types';
import { PgtideError, refused } from '../../errors';
import { type Connection, withConnection } from '../../postgres/connection';
import { type Lsn, segmentName, segmentStart } from '../../postgres/lsn';
import { FILE_IS_GONE, type Replication, sqlStateOf } from '../../postgres/replication/connection';
import { identifySystem, WalStream } from '../../postgres/replication/wal-stream';
import { timelineOfSegment } from '../../postgres/timeline-history';
import { versionOf } from '../../postgres/versions';
import { pollUntil } from '../../system/async';
import { createSlot, dropIdleSlot, findSlot, requireMayStream, type Slot } from '../slots';
import { Tails } from '../tails';
import { receive } from './receive';
import { requireNotBehind, startAt, storedUntil, storeLineage } from './resume';

const SLOT_IN_USE = '55006';

export function slotOf(connection: Connection, { store, remote }: RemoteCluster): Promise<Slot | null> {
  return findSlot(connection, versionOf(store.system.major), remote.slot);
}

/** Gives the position from which the slot holds WAL. One that is missing or has lost its WAL is made anew. */
function holdSlot({ cluster, job }: Context, live: RemoteCluster, hasLostWal = false): Promise<Lsn> {
  const { slot: name } = live.remote;
  const hold = async (connection: Connection): Promise<Lsn> => {
    await requireMayStream(connection, name);
    const restart = hasLostWal ? null : (await slotOf(connection, live))?.restart;
    if (restart) return restart;
    await pollUntil(async () => !(await slotOf(connection, live))?.active, { timeoutMs: 3000 });
    await dropIdleSlot(connection, name);
    await createSlot(connection, name, true);
    const made = (await slotOf(connection, live))?.restart;
    if (made) return made;
    throw new PgtideError(
      'unavailable',
      `The replication slot ${name} could not be made.`,
      'See in pg_replication_slots what has that name.',
    );
  };
  return withConnection(connectLive(cluster), hold, job.signal);
}

interface Goal {
  until?: Lsn;
  onStored: (durable: Lsn) => void;
}

/** Follows the server from timeline to timeline. It begins at `from` or, with `bridges`, where the repository ends before that. */
async function follow(
  context: Context,
  replication: Replication,
  live: RemoteCluster,
  from: Lsn,
  bridges: boolean,
  goal: Goal,
): Promise<void> {
  const { store, remote } = live;
  const size = store.system.segmentSize;
  const tails = new Tails(store);
  let ended: number | undefined;
  for (;;) {
    const { systemId, timeline } = await identifySystem(replication);
    if (systemId !== store.system.systemId)
      throw refused(
        'The URL leads to one database system for SQL, and to another for replication.',
        'Point it at one server, with no pooler in between.',
      );
    const lineage = await storeLineage(replication, store, timeline);
    const { isStandby } = await withConnection(connectLive(context.cluster), describeServer, context.job.signal);
    let lsn = lineage.find((range) => range.timeline === ended)?.end;
    if (!lsn) {
      const stored = await storedUntil(store, lineage);
      // Asked after the listing, since another process may be streaming.
      if (!isStandby) requireNotBehind(stored, lineage, (await identifySystem(replication)).flushed);
      lsn = bridges && stored && stored.lsn < from ? stored.lsn : from;
    }
    const start = startAt(lineage, lsn, size);
    const stream = await WalStream.start(replication, remote.slot, start.timeline, segmentStart(start.segment, size));
    const before = segmentName(timelineOfSegment(lineage, start.segment - 1, size), start.segment - 1, size);
    const outcome = await receive(stream, { store, tails, before, isStandby, ...start, ...goal });
    if (outcome === 'server-stopped') return;
    await stream.end();
    if (outcome === 'reached') return;
    ended = start.timeline;
  }
}

/**
 * Streams into the repository until the goal is reached, the server stops, or something fails. Throws `busy` if another
 * process has the slot. After a lost slot, it first tries whether the server still has the WAL that the repository lacks.
 */
export async function streamRemote(context: Context, live: RemoteCluster, goal: Goal): Promise<void> {
  const { cluster, job } = context;
  const { slot } = live.remote;
  if (cluster.swapped) throw refused('WAL is streamed only into the first repository.', 'Leave --mirror out.');
  for (const attempt of ['bridge', 'from-slot', 'new-slot']) {
    const from = await holdSlot(context, live, attempt === 'new-slot');
    const replication = await connectReplication(cluster, slot);
    try {
      await replication.unlessAborted(
        () => follow(context, replication, live, from, attempt === 'bridge', goal),
        job.signal,
      );
      return replication.close();
    } catch (error) {
      if (sqlStateOf(error) === SLOT_IN_USE)
        throw new PgtideError(
          'busy',
          `Another process streams from the replication slot ${slot}.`,
          'Unless that is a pgtide command, check that only one host looks after this cluster.',
        );
      if (sqlStateOf(error) !== FILE_IS_GONE || attempt === 'new-slot') throw error;
    }
    await withConnection(
      connectLive(cluster),
      (open) => pollUntil(async () => !(await slotOf(open, live))?.active, { timeoutMs: 3000 }),
      job.signal,
    );
  }
}

/** For `serve`. */
export async function keepStreaming(context: Context, remote: RemoteConfig): Promise<void> {
  let isWorking = false;
  const onStored = (): void => {
    if (!isWorking) context.job.progress({ doing: 'Streaming WAL' });
    isWorking = true;
  };
  await streamRemote(context, await openRemoteCluster(context, remote), { onStored });
}
