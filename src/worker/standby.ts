import { setTimeout as delay } from 'node:timers/promises';
import { Client, Connection } from '@temporalio/client';
import { Host, type Log } from '../activities/host';
import { queueOf } from '../config/fleet';
import type { Config } from '../config/types';
import { runDuties } from './duties';
import type { Duty } from './duty';
import type { Endpoint } from './endpoint';
import { servePage } from './page';
import { superviseStreaming } from './streaming';

export const WITHOUT_TEMPORAL: Duty[] = [servePage, superviseStreaming];
const RETRY_TEMPORAL_MS = 2000;

/** What lasts as long as the process. */
export interface Lifetime {
  reload: () => Config;
  log: Log;
  stopped: Promise<unknown>;
}

/** Does what needs no Temporal until that answers. Gives the configuration to go on with, or null to exit. */
export async function awaitTemporal(
  config: Config,
  endpoint: Endpoint,
  { reload, log, stopped }: Lifetime,
): Promise<Config | null> {
  const host = new Host(config, queueOf(config), '', log);
  const connection = Connection.lazy({
    ...endpoint.options,
    channelArgs: { 'grpc.max_reconnect_backoff_ms': RETRY_TEMPORAL_MS },
  });
  const client = new Client({ connection, namespace: endpoint.namespace });
  const over = new AbortController();
  const answers = (): Promise<boolean> =>
    connection
      .withDeadline(Date.now() + RETRY_TEMPORAL_MS, () => connection.workflowService.getSystemInfo({}))
      .then(
        () => true,
        () => false,
      );
  const reached = async (): Promise<boolean> => {
    while (await delay(RETRY_TEMPORAL_MS, true, { signal: over.signal }).catch(() => false)) {
      if (await answers()) return true;
    }
    return false;
  };
  try {
    const goesOn = await runDuties(
      WITHOUT_TEMPORAL,
      { host, client, endpoint },
      {
        reload,
        ended: Promise.race([stopped.then(() => false), reached()]),
        started: () => log('warn', 'pgtide is waiting for Temporal. Until then it takes no backup and sends no alert.'),
      },
    );
    return goesOn ? host.config : null;
  } finally {
    over.abort();
    await Promise.all([host.close(), connection.close()]);
  }
}
