import { setTimeout as delay } from 'node:timers/promises';
import type { Context } from '../cluster/context';
import type { ClusterConfig } from '../config/types';
import { explain } from '../errors';
import { viewGroup } from '../group/attendance';
import { damageIn } from '../repository/damaged';
import { openRepository } from '../repository/repository';
import { copyMissing, openMirror } from './copy';
import { noteMirror } from './health';
import { copyArrivals, listRecentWal, type RecentWal } from './recent-wal';

const COMPARE_EVERY_ROUNDS = 15;

/** For each cluster whose last round left nothing behind: what that round saw, and the rounds since a comparison. */
const lastRounds = new WeakMap<ClusterConfig, { recentWal: RecentWal; rounds: number }>();

/** Most rounds only copy new WAL, since a comparison lists all of both repositories. Gives the problems. */
async function copy({ cluster, job }: Context, beforeBackup: () => void): Promise<string[]> {
  const last = lastRounds.get(cluster);
  lastRounds.delete(cluster);
  const repository = await openRepository(cluster);
  const recentWal = await listRecentWal(repository);
  if (last?.recentWal.stamp === recentWal.stamp && last.rounds < COMPARE_EVERY_ROUNDS) {
    const damage = await copyArrivals(last.recentWal, recentWal, await openMirror(cluster), job).catch(damageIn);
    if (damage === undefined) {
      lastRounds.set(cluster, { recentWal, rounds: last.rounds + 1 });
      return [];
    }
  }
  const { problems } = await copyMissing(repository, cluster, job, { beforeBackup });
  if (problems.length === 0) lastRounds.set(cluster, { recentWal, rounds: 1 });
  return problems;
}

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
  if (cluster.patroni && !(await viewGroup(cluster)).speaks) {
    // Another member copies. This one only knows of an outage, in case it becomes the speaker.
    const news = await openMirror(cluster).then(
      () => ({ currentAt: Date.now(), outage: null, problems: [] }),
      (error: unknown) => ({ outage: explain(error) }),
    );
    await noteMirror(cluster, news);
    return cluster.mirror.every;
  }
  const ended = new AbortController();
  let meanwhile: Promise<void> | undefined;
  const began = Date.now();
  const beforeBackup = (): void => void (meanwhile ??= keepWalCurrent(context, cluster.mirror!.every, ended.signal));
  const news = await copy(context, beforeBackup).then(
    (problems) => ({ problems, outage: null }),
    (error: unknown) => ({ outage: explain(error) }),
  );
  ended.abort();
  await meanwhile;
  job.signal.throwIfAborted();
  const { currentAt } = await noteMirror(cluster, news);
  if (news.outage === null && currentAt < began) await noteMirror(cluster, { currentAt: began });
  return cluster.mirror.every;
}
