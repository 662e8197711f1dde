import { once } from 'node:events';
import { setFlagsFromString } from 'node:v8';
import type { Client } from '@temporalio/client';
import type { Config } from '../config/types';
import { explain, isPgtideError, PgtideError } from '../errors';
import { createLog } from '../system/log';
import { connectClient } from '../temporal/connect';
import { openEndpoint } from '../temporal/endpoint';
import { startWorkers, type Workers } from '../temporal/workers';
import { runComponents } from './components';
import { enrolMembers } from './enrol';
import { claimServing, servingProcess } from './lock-and-health';
import { keepSchedules } from './schedules';
import { awaitTemporal, type Lifetime, reportNoTemporal, WITHOUT_TEMPORAL } from './without-temporal';

const SHUTDOWN_TIMEOUT_MS = 10_000;

/** One connection to Temporal, from start to end. Gives the configuration to go on with, or null to exit. */
async function serveOnce(config: Config, lifetime: Lifetime): Promise<Config | null> {
  const { reload, log, stopped } = lifetime;
  const endpoint = await openEndpoint(config).catch(async (error: unknown) => {
    await reportNoTemporal(config, error, log);
    throw error;
  });
  let workers: Workers;
  let client: Client | undefined;
  try {
    client = await connectClient(endpoint, 0);
    workers = await startWorkers(config, endpoint, log);
  } catch (error) {
    await client?.connection.close();
    await endpoint.release();
    if (!config.temporal.address || !isPgtideError(error, 'unavailable')) throw error;
    log('error', explain(error));
    return awaitTemporal(config, endpoint, lifetime);
  }
  const worker = workers.state;
  const context = { worker, client, endpoint };
  try {
    return await runComponents([keepSchedules, enrolMembers, ...WITHOUT_TEMPORAL], context, {
      reload,
      ended: Promise.race([
        stopped.then(() => false),
        endpoint.replaced.then(() => true),
        workers.running.then(() => true),
      ]),
      started: () =>
        log('info', 'pgtide is serving', {
          clusters: Object.keys(worker.config.clusters),
          queue: worker.queue,
          temporal: endpoint.options.address,
          ui: endpoint.uiUrl ?? undefined,
        }),
    });
  } finally {
    await workers.stop(SHUTDOWN_TIMEOUT_MS);
    await client.connection.close();
    // A service manager would find the embedded server left over.
    await endpoint.release('wait');
  }
}

/** The service, until SIGTERM or SIGINT. It follows changes to the configuration file, and leaves PostgreSQL running. */
export async function serve(first: Config, reload: () => Config): Promise<void> {
  // This process does little, for a long time. The second flag is for the workflows' thread, which starts later.
  setFlagsFromString('--optimize-for-size --max-semi-space-size=1');
  const log = createLog(first.log);
  const claim = await claimServing(first);
  if (!claim) {
    throw new PgtideError(
      'busy',
      `pgtide is serving this configuration already, as process ${await servingProcess(first)}.`,
      'Stop that one first.',
    );
  }
  const stopped = Promise.race([once(process, 'SIGTERM'), once(process, 'SIGINT')]);
  try {
    for (let config: Config | null = first; config;) config = await serveOnce(config, { reload, log, stopped });
    log('info', 'pgtide has stopped.');
  } finally {
    await claim.release();
  }
}
