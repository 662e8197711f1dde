// Starting and stopping the server of a member whose Patroni is paused.
import { PgtideError } from '../errors';
import { Patroni, PATRONI_TIMEOUT_MS } from '../patroni/patroni';
import { awaitReady, findPostmaster, stopPostgres } from '../postgres/server';
import { pollUntil } from '../system/async';
import { type Context, pgdataOf } from './context';

/** In these states, Patroni has not seen that the server is down, or is about to start it. */
const NOT_AT_REST = /^(running|starting|restarting|stopping|unknown)$/;

/**
 * Even when paused, Patroni restarts a running replica that it cannot reach, such as one that is shutting down, as long
 * as there is a leader. So this returns only once Patroni is at rest, and has given up this member's leader lock.
 */
export async function stopMember({ cluster, job }: Context): Promise<void> {
  const [patroni, pgdata] = [new Patroni(cluster), pgdataOf(cluster)];
  const isAtRest = async (): Promise<boolean> => {
    await stopPostgres(pgdata, 'fast', job.signal);
    await patroni.wake();
    const [{ state }, { self, leader }] = await Promise.all([patroni.status(), patroni.group()]);
    return !NOT_AT_REST.test(state) && leader !== self && !(await findPostmaster(pgdata));
  };
  await stopPostgres(pgdata, 'fast', job.signal);
  if (await pollUntil(isAtRest, { timeoutMs: PATRONI_TIMEOUT_MS, signal: job.signal })) return;
  const hint = 'Check that it is still paused. Its log says more.';
  throw new PgtideError('failed', `Patroni does not leave the server in ${pgdata} stopped.`, hint);
}

/** Has Patroni start a member's server, unless that runs. */
export async function startMember({ cluster, job }: Context): Promise<void> {
  const pgdata = pgdataOf(cluster);
  if (!(await findPostmaster(pgdata))) {
    // Patroni stops waiting for a start that takes long.
    await new Patroni(cluster).restart(job.signal).catch(async (error: unknown) => {
      if (!(await findPostmaster(pgdata))) throw error;
    });
  }
  if (!(await awaitReady(pgdata, job.signal)))
    throw new PgtideError('unavailable', `The server in ${pgdata} did not start.`, "Patroni's log says why.");
}
