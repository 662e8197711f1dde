import { setTimeout as delay } from 'node:timers/promises';
import type { Context } from '../archive/context';
import { explain } from '../errors';
import { openRepository } from '../repository/repository';
import { copyMissing } from './copy';
import { noteMirror } from './health';

/** A large backup takes hours to copy, and new WAL does not wait for it. */
async function keepWalCurrent({ cluster }: Context, every: number, signal: AbortSignal): Promise<void> {
  while (await delay(every, true, { signal }).catch(() => false)) {
    await openRepository(cluster)
      .then((repository) => copyMissing(repository, cluster, { signal, progress: () => undefined }, { walOnly: true }))
      .then(({ currentAt }) => noteMirror(cluster, { currentAt: Date.parse(currentAt) }))
      // The round itself meets the same outage, and notes it.
      .catch(() => undefined);
  }
}

/** Copies what is missing, and notes the outcome for the monitor. Gives the pause until the next round; null without a mirror. */
export async function mirrorRound(context: Context): Promise<number | null> {
  const { cluster, job } = context;
  if (!cluster.mirror) return null;
  const ended = new AbortController();
  let meanwhile: Promise<void> | undefined;
  const began = Date.now();
  const beforeBackup = (): void => void (meanwhile ??= keepWalCurrent(context, cluster.mirror!.every, ended.signal));
  const news = await openRepository(cluster)
    .then((repository) => copyMissing(repository, cluster, job, { beforeBackup }))
    .then(
      ({ problems }) => ({ problems, outage: null }),
      (error: unknown) => ({ outage: explain(error) }),
    );
  ended.abort();
  await meanwhile;
  job.signal.throwIfAborted();
  const { currentAt } = await noteMirror(cluster, news);
  if (news.outage === null && currentAt < began) await noteMirror(cluster, { currentAt: began });
  return cluster.mirror.every;
}
