import type { ConnectionOptions } from '@temporalio/client';
import type { Config } from '../config/types';
import { messageOf, PgtideError } from '../errors';
import { pollUntil } from '../system/async';
import type { Job } from '../system/job';
import { acquireEmbedded } from './embedded';

/** How to reach Temporal. The options may hold an API key. */
export interface Endpoint {
  options: Pick<ConnectionOptions, 'tls' | 'apiKey' | 'metadata'> & { address: string };
  namespace: string;
  uiUrl: string | null;
  /** Resolves once a lost embedded server has been replaced. The new one may have another address, or an empty database. */
  replaced: Promise<void>;
  release: () => Promise<void>;
}

async function usualSettings(): Promise<object> {
  const { loadClientConnectConfig } = await import('@temporalio/envconfig');
  try {
    return loadClientConnectConfig().connectionOptions;
  } catch (error) {
    const hint = 'Check the TEMPORAL_* variables, and that temporal.toml, if there is one, has the profile.';
    throw new PgtideError('config', `Temporal's own settings cannot be read: ${messageOf(error).split('\n')[0]}`, hint);
  }
}

/** The user's own server, with TLS and an API key from Temporal's usual settings; or else the embedded one. */
export async function openEndpoint(config: Config, job?: Job): Promise<Endpoint> {
  const { address, namespace, ui } = config.temporal;
  if (address) {
    const options = { ...(await usualSettings()), address } as Endpoint['options'];
    return {
      options,
      namespace,
      uiUrl: ui ?? null,
      replaced: new Promise(() => undefined),
      release: () => Promise.resolve(),
    };
  }
  let embedded = await acquireEmbedded(config, job);
  const first = embedded;
  // The next server usually has the same port and database, and then every client reconnects by itself.
  const replaced = first.lost.then(async () => {
    embedded = (await pollUntil(() => acquireEmbedded(config).catch(() => null), { timeoutMs: 60_000 })) ?? first;
  });
  return {
    options: { address: first.address },
    namespace,
    uiUrl: first.uiUrl,
    replaced,
    release: () => embedded.release(),
  };
}

export function runUrl(
  { uiUrl, namespace }: Pick<Endpoint, 'uiUrl' | 'namespace'>,
  workflowId: string,
  runId: string,
): string | null {
  return (
    uiUrl &&
    `${uiUrl.replace(/\/$/, '')}/namespaces/${encodeURIComponent(namespace)}/workflows/${encodeURIComponent(workflowId)}/${runId}/timeline?sort=ascending`
  );
}
