import { setTimeout as delay } from 'node:timers/promises';
import type { WorkerState } from '../activities/worker-state';
import type { ClusterConfig } from '../config/types';
import { explain } from '../errors';
import { UNWATCHED } from '../system/job-control';
import { formatBytes } from '../text/format';
import type { Component } from './components';

const LOOK_EVERY_MS = 1000;
/** A rollback can bring back a slot, so a cluster that does not stream is looked at too. */
const LOOK_WHILE_OFF_MS = 30_000;
const LONGEST_PAUSE_MS = 30_000;
/** A repository that hangs must not keep `serve` from stopping. */
const STOP_TIMEOUT_MS = 5000;

async function supervise(worker: WorkerState, cluster: ClusterConfig, signal: AbortSignal): Promise<void> {
  const { name } = cluster;
  const streaming = cluster.streaming || cluster.remote !== undefined;
  let [failures, lastSaid] = [0, ''];
  const say = (level: 'info' | 'warn', message: string): void => {
    if (message !== lastSaid) worker.log(level, (lastSaid = message), { cluster: name });
  };
  while (!signal.aborted) {
    const began = Date.now();
    try {
      const owner = worker.owner(name);
      if (streaming) await owner.call('streamWal', null, { signal, progress: ({ doing }) => say('info', `${doing}.`) });
      else if (await owner.call('clearStream', null)) say('info', 'Streaming is off, so its slot was dropped.');
      failures = 0;
    } catch (error) {
      if (signal.aborted) return;
      failures = Date.now() - began > LONGEST_PAUSE_MS ? 0 : failures + 1;
      const effect = streaming ? 'WAL is not being streamed' : 'A slot may be left from streaming';
      say('warn', `${effect}. ${explain(error)}`);
    }
    const pause = streaming || failures > 0 ? LOOK_EVERY_MS * 1.5 ** failures : LOOK_WHILE_OFF_MS;
    await delay(Math.min(pause, LONGEST_PAUSE_MS), undefined, { signal }).catch(() => undefined);
  }
}

/** It needs no repository, whose outage is the usual reason for a slot to stand still. */
async function boundSlot(worker: WorkerState, { name, monitor }: ClusterConfig, signal: AbortSignal): Promise<void> {
  let stoodAt: string | undefined;
  while (await delay(monitor.every, true, { signal }).catch(() => false)) {
    const found = await worker
      .owner(name)
      .call('boundSlot', { stoodAt }, { ...UNWATCHED, signal })
      .catch(() => null);
    stoodAt = found?.standsAt;
    if (found?.droppedBytes)
      worker.log(
        'error',
        `Dropped the replication slot, which held ${formatBytes(found.droppedBytes)} of WAL: more than remote.holdAtMost.`,
        { cluster: name },
      );
  }
}

/** Keeps a stream going for each cluster that wants one, and drops the slot of each that does not. */
export const superviseStreaming: Component = ({ worker }) => {
  const stopping = new AbortController();
  const clusters = Object.values(worker.config.clusters).filter(({ pgdata, remote }) => pgdata ?? remote);
  const running = Promise.all(
    clusters.flatMap((cluster) =>
      (cluster.remote ? [supervise, boundSlot] : [supervise]).map((run) => run(worker, cluster, stopping.signal)),
    ),
  );
  return Promise.resolve(async () => {
    stopping.abort();
    await Promise.race([running, delay(STOP_TIMEOUT_MS, undefined, { ref: false })]);
  });
};
