// How a store is reached over HTTP. What the configuration leaves open, this process's environment decides.
import type { Agent, ClientRequest } from 'node:http';
import { createSecureContext } from 'node:tls';
import { readAuthorities, trustedWith } from '../../../config/ca-certificates';
import { readSecret } from '../../../config/secrets';
import type { Secret } from '../../../config/types';
import { agentFor } from '../../../system/http';
import { proxyFor } from '../../../system/proxy';

export type HttpStore = 's3' | 'azure' | 'gcs';

export interface RouteSettings {
  proxy?: Secret;
  caFile?: string;
}

export interface Route {
  store: HttpStore;
  /** Near enough to decide on TLS and a proxy. */
  url: URL;
  proxy: URL | null;
  caFile?: string;
}

/** As in Node, a variable that names no usable file is passed over. */
function caFileInEnvironment(store: HttpStore): string | undefined {
  return [store === 's3' ? process.env.AWS_CA_BUNDLE : undefined, process.env.NODE_EXTRA_CA_CERTS].find((path) => {
    try {
      return path && readAuthorities(path, 'the environment');
    } catch {
      return false;
    }
  });
}

export function routeTo(store: HttpStore, url: URL, { proxy, caFile }: RouteSettings): Route {
  return {
    store,
    url,
    proxy: proxyFor(url, proxy ? { key: `${store}.proxy`, text: readSecret(proxy) } : undefined),
    caFile: url.protocol === 'https:' ? (caFile ?? caFileInEnvironment(store)) : undefined,
  };
}

/** Its connections are kept, and ended after `idleMs` of silence, with or without a request on them. */
export function agentOf({ store, url, proxy, caFile }: Route, idleMs: number): Agent {
  const secureContext = caFile ? createSecureContext({ ca: trustedWith(caFile, `${store}.caFile`) }) : undefined;
  const agent = agentFor(url, proxy, { keepAlive: true, maxSockets: Infinity, timeout: idleMs, secureContext });
  // Node only reports silence, and each library has its own idea of what to do then.
  const calls = agent as Agent & { addRequest(request: ClientRequest, options: unknown): void };
  const addRequest = calls.addRequest.bind(agent);
  calls.addRequest = (request, options): void => {
    request.setTimeout(idleMs, () => request.destroy(new Error(`no answer for ${idleMs / 1000} s`)));
    addRequest(request, options);
  };
  return agent;
}

/** For a request for a token. Only a machine's own identity service goes without TLS, and it refuses a proxy. */
export function identityAgent(store: HttpStore, url: URL, settings: RouteSettings, idleMs: number): Agent {
  const isOwn = url.protocol !== 'https:';
  return agentOf(routeTo(store, url, isOwn ? { proxy: 'off' } : settings), isOwn ? idleMs / 6 : idleMs);
}
