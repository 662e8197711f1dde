import { type Context, pgdataOf } from '../../cluster/context';
import { PgtideError } from '../../errors';
import { readCachedConfig } from '../../patroni/cache';
import { type DynamicConfig, Patroni, PATRONI_TIMEOUT_MS } from '../../patroni/patroni';
import { findControl } from '../../postgres/control';
import { pollUntil } from '../../system/async';
import type { Share } from '../request';
import { groupId } from './ids';
import { requireWholeGroup } from './whole-group';

/** With one of these, a paused Patroni starts a stopped server that it has not yet compared with a leader. */
const ACT_IN_PAUSE = ['use_pg_rewind', 'remove_data_directory_on_diverged_timelines'];

function switched(keys: string[], value: boolean): object {
  return { postgresql: Object.fromEntries(keys.map((key) => [key, value])) };
}

/**
 * With `check_timeline`, Patroni elects no member whose timeline is lower than the last leader's. It is left on, for
 * members that were not there.
 */
export async function pausePatroni({ cluster }: Context, { id }: Share): Promise<void> {
  const patroni = new Patroni(cluster);
  const { pause, postgresql = {}, pgtide = {} } = (await patroni.group()).config;
  const pausedFor = pgtide.pausedFor ?? (pause ? `before ${groupId(id)}` : groupId(id));
  const switchedOff = ACT_IN_PAUSE.filter((key) => postgresql[key] || pgtide.switchedOff?.includes(key));
  await patroni.change({
    pause: true,
    check_timeline: true,
    ...switched(switchedOff, false),
    pgtide: { pausedFor, switchedOff },
  });
}

/** Returns once this member's Patroni has begun a cycle as paused. Gives the leader, which now stays. */
export async function awaitPause({ cluster, job }: Context, { member }: Share): Promise<string | null> {
  const [patroni, pgdata] = [new Patroni(cluster), pgdataOf(cluster)];
  const isPaused = async (): Promise<boolean> => {
    // Without data, Patroni leaves its copy as it is.
    const cached = (await findControl(pgdata)) && (await readCachedConfig(pgdata));
    return (
      (!cached || (!!cached.pause && !ACT_IN_PAUSE.some((key) => cached.postgresql?.[key]))) &&
      (await patroni.status()).pause === true
    );
  };
  await patroni.wake();
  if (!(await pollUntil(isPaused, { timeoutMs: PATRONI_TIMEOUT_MS, signal: job.signal })))
    throw new PgtideError('failed', `Patroni on ${member.name} has not paused.`, 'Its log says why.');
  const group = await patroni.group();
  requireWholeGroup(group, member);
  return group.leader;
}

async function endPause(patroni: Patroni, { pgtide }: DynamicConfig, resumes: boolean): Promise<void> {
  const keys = { ...switched(pgtide?.switchedOff ?? [], true), pgtide: { pausedFor: null, switchedOff: null } };
  await patroni.change(resumes ? { pause: null, ...keys } : keys);
}

export async function resumePatroni({ cluster }: Context): Promise<void> {
  const patroni = new Patroni(cluster);
  await endPause(patroni, (await patroni.group()).config, true);
}

/** For a recovery that has stopped nothing. A pause that was there before it stays. */
export async function takeBackPause({ cluster }: Context, { id }: Share): Promise<void> {
  const patroni = new Patroni(cluster);
  const { config } = await patroni.group();
  const pausedFor = config.pgtide?.pausedFor;
  if (pausedFor?.endsWith(groupId(id))) await endPause(patroni, config, pausedFor === groupId(id));
}
