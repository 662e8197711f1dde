import { access, constants } from 'node:fs/promises';
import { messageOf, PgtideError } from '../errors';
import type { Launch } from '../postgres/launch';
import { awaitReady, findPostmaster, logTail, spawnPostgres, stopPostgres } from '../postgres/server';
import { pollUntil, succeeds } from '../system/async';
import { type Context, ownFolder, pgdataOf } from './context';
import { startMember, stopMember } from './member';

/** Through the service manager where there is one, so that it does not start the server again. */
export async function stopCluster(context: Context): Promise<void> {
  const { cluster, service, job } = context;
  if (cluster.patroni) return stopMember(context);
  // The command fails if the server is down already, or was started by hand; what counts is that it is down afterwards.
  if (cluster.service) await service('stop').catch(() => undefined);
  await stopPostgres(pgdataOf(cluster), 'fast', job.signal);
}

/** Starts a server as it was started before, and waits until it is up. Safe to repeat. */
export async function startServer(
  pgdata: string,
  bin: string,
  launch: Pick<Launch, 'options' | 'log'>,
  { job, service }: Pick<Context, 'job'> & Partial<Pick<Context, 'service'>>,
  env?: NodeJS.ProcessEnv,
): Promise<void> {
  const usable = launch.log !== null && (await succeeds(access(launch.log, constants.W_OK)));
  const log = usable && launch.log ? launch.log : ownFolder(pgdata, 'server.log');
  let refusal = '';
  if (!(await findPostmaster(pgdata))) {
    if (service) {
      await service('start').catch((error: unknown) => (refusal = ` ${messageOf(error)}`));
      await pollUntil(() => findPostmaster(pgdata), { timeoutMs: refusal ? 0 : 60_000, signal: job.signal });
    } else await spawnPostgres(bin, pgdata, launch.options, log, env);
  }
  if (await awaitReady(pgdata, job.signal)) return;
  const said = await logTail(log);
  throw new PgtideError(
    'failed',
    `The server in ${pgdata} did not start.${refusal}${said && `\nIts log, ${log}, ends:\n${said}`}`,
  );
}

export function startCluster(context: Context, bin: string, launch: Pick<Launch, 'options' | 'log'>): Promise<void> {
  const { cluster, job, service } = context;
  if (cluster.patroni) return startMember(context);
  return startServer(pgdataOf(cluster), bin, launch, cluster.service ? { job, service } : { job });
}
