import { once } from 'node:events';
import { unwatchFile, watchFile } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import type { Log } from '../activities/host';
import { queueOf } from '../config/fleet';
import type { Config } from '../config/types';
import { explain, PgtideError } from '../errors';
import { connectClient } from './connect';
import type { Duty, Service } from './duty';
import { openEndpoint } from './endpoint';
import { createLog } from './log';
import { servePage } from './page';
import { claimServing, servingProcess } from './presence';
import { keepSchedules } from './schedules';
import { superviseStreaming } from './streaming';
import { startWorkers } from './workers';

const DUTIES: Duty[] = [keepSchedules, servePage, superviseStreaming];
const RETRY_DUTY_MS = 30_000;
const SHUTDOWN_PATIENCE_MS = 10_000;

/** Runs a duty until `signal` aborts. `tried` is called once its first start has succeeded or failed. */
async function keepUp(duty: Duty, service: Service, signal: AbortSignal, tried: () => void): Promise<void> {
  while (!signal.aborted) {
    const stop = await duty(service).catch((error: unknown) => service.host.log('error', explain(error)));
    tried();
    if (!stop) await delay(RETRY_DUTY_MS, undefined, { signal }).catch(() => undefined);
    else return signal.aborted ? stop() : once(signal, 'abort').then(stop);
  }
}

/** Resolves with the next valid configuration that differs. One that does not load is logged, and the old one stays. */
function nextConfig(config: Config, reload: () => Config, log: Log, signal: AbortSignal): Promise<Config> {
  return new Promise((resolve) => {
    const look = (): void => {
      try {
        const next = reload();
        const fixed = (of: Config): string => JSON.stringify([of.state, of.temporal, of.log, queueOf(of)]);
        if (fixed(next) !== fixed(config))
          log('warn', 'A change to state, host, log or temporal needs a restart; the configuration was not reloaded.');
        else if (JSON.stringify(next) !== JSON.stringify(config)) resolve(next);
      } catch (error) {
        log('error', `The configuration was not reloaded. ${explain(error)}`);
      }
    };
    const { file } = config;
    if (!file) return;
    watchFile(file, { interval: 1000 }, look);
    signal.addEventListener('abort', () => unwatchFile(file, look));
    look();
  });
}

/** One connection to Temporal, from start to end. Gives the configuration to go on with, or null to exit. */
async function serveOnce(
  config: Config,
  reload: () => Config,
  log: Log,
  stopped: Promise<unknown>,
): Promise<Config | null> {
  const endpoint = await openEndpoint(config);
  const [workers, client] = await Promise.all([startWorkers(config, endpoint, log), connectClient(endpoint)]);
  const { host } = workers;
  const ended = Promise.race([
    stopped.then(() => 'stop'),
    endpoint.replaced.then(() => 'reconnect'),
    workers.running.then(() => 'reconnect'),
  ]);
  try {
    for (;;) {
      await Promise.all(
        Object.keys(host.config.clusters).map((name) =>
          host
            .owner(name)
            .start()
            .catch((error: unknown) => log('error', explain(error))),
        ),
      );
      const round = new AbortController();
      const duties: Promise<void>[] = [];
      await Promise.all(
        DUTIES.map(
          (duty) =>
            new Promise<void>((tried) => duties.push(keepUp(duty, { host, client, endpoint }, round.signal, tried))),
        ),
      );
      log('info', 'pgtide is serving', {
        clusters: Object.keys(host.config.clusters),
        queue: host.queue,
        temporal: endpoint.options.address,
        ui: endpoint.uiUrl ?? undefined,
      });
      const next = await Promise.race([ended, nextConfig(host.config, reload, log, round.signal)]).finally(async () => {
        round.abort();
        await Promise.allSettled(duties);
      });
      if (typeof next === 'string') return next === 'stop' ? null : host.config;
      host.config = next;
      log('info', 'The configuration was reloaded.');
    }
  } finally {
    await workers.stop(SHUTDOWN_PATIENCE_MS);
    await client.connection.close();
    await endpoint.release();
  }
}

/** The service, until SIGTERM or SIGINT. It follows changes to the configuration file, and leaves PostgreSQL running. */
export async function serve(first: Config, reload: () => Config): Promise<void> {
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
    for (let config: Config | null = first; config;) config = await serveOnce(config, reload, log, stopped);
    log('info', 'pgtide has stopped.');
  } finally {
    await claim.release();
  }
}
