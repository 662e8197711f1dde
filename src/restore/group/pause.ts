import { type Context, pgdataOf } from '../../cluster/context';
import { PgtideError } from '../../errors';
import { readCachedConfig } from '../../patroni/cache';
import { Patroni, PATRONI_TIMEOUT_MS } from '../../patroni/patroni';
import { findControl } from '../../postgres/control';
import { pollUntil } from '../../system/async';
import { groupId } from './ids';
import { requireWholeGroup, type Share } from './survey';

/**
 * With `check_timeline`, Patroni elects no member whose timeline is lower than the last leader's. It is left on, for
 * members that were not there.
 */
export async function pausePatroni({ cluster }: Context, { id }: Share): Promise<void> {
  const patroni = new Patroni(cluster);
  const { config } = await patroni.group();
  const pausedFor = (config.pause && (config.pgtide?.pausedFor ?? `before ${groupId(id)}`)) || groupId(id);
  await patroni.change({ pause: true, check_timeline: true, pgtide: { pausedFor } });
}

/** Returns once this member's Patroni has begun a cycle as paused. Gives the leader, which now stays. */
export async function awaitPause({ cluster, job }: Context, { member }: Share): Promise<string | null> {
  const [patroni, pgdata] = [new Patroni(cluster), pgdataOf(cluster)];
  const isPaused = async (): Promise<boolean> => {
    // Without data, Patroni leaves its copy as it is.
    const cached = (await findControl(pgdata)) && (await readCachedConfig(pgdata));
    return (!cached || !!cached.pause) && (await patroni.status()).pause === true;
  };
  await patroni.wake();
  if (!(await pollUntil(isPaused, { timeoutMs: PATRONI_TIMEOUT_MS, signal: job.signal })))
    throw new PgtideError('failed', `Patroni on ${member.name} has not paused.`, 'Its log says why.');
  const group = await patroni.group();
  requireWholeGroup(group, member);
  return group.leader;
}

export async function resumePatroni({ cluster }: Context): Promise<void> {
  await new Patroni(cluster).change({ pause: null, pgtide: { pausedFor: null } });
}

/** For a recovery that has stopped nothing. A pause that was there before it stays. */
export async function takeBackPause(context: Context, { id }: Share): Promise<void> {
  const patroni = new Patroni(context.cluster);
  const whole = groupId(id);
  const { pausedFor } = (await patroni.group()).config.pgtide ?? {};
  if (pausedFor === whole) await resumePatroni(context);
  else if (pausedFor === `before ${whole}`) await patroni.change({ pgtide: { pausedFor: null } });
}
