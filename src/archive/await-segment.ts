import type { Context } from '../cluster/context';
import type { LiveCluster } from '../cluster/open-store';
import { PgtideError } from '../errors';
import { parseSegmentName, segmentStart } from '../postgres/lsn';
import { listWal } from '../repository/wal';
import { awaitArchived } from './backlog';
import { awaitStreamed } from './remote/await-streamed';

/** Waits until a closed segment is in the repository, by the way that this cluster's WAL takes. */
export async function awaitSegment(
  context: Context,
  live: LiveCluster,
  name: string,
  timeoutMs: number,
): Promise<void> {
  if (!live.remote) return awaitArchived(live, [name], timeoutMs, context.job);
  const { store } = live;
  const size = store.system.segmentSize;
  await awaitStreamed(context, live, timeoutMs, segmentStart(parseSegmentName(name, size).segment + 1, size));
  if ((await listWal(store, name)).some(({ kind }) => kind === 'segment')) return;
  throw new PgtideError(
    'failed',
    `The slot ${live.remote.slot} has passed WAL segment ${name}, but that is not in ${store.storage.place}.`,
    'Either the slot was lost, or another host streams from it into another repository. Give each its own remote.slot.',
  );
}
