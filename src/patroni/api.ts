import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { readUserFile } from '../config/user-file';
import { hasCode, messageOf, PgtideError } from '../errors';
import { printable } from '../text/format';
import type { PatroniFile } from './file';
import http from 'node:http';
import https from 'node:https';

const TIMEOUT_MS = 15_000;

interface Call {
  body?: object;
  /** Without it, the call is given up after a few seconds. */
  signal?: AbortSignal;
}

function tlsOptions({ ca, cert, key, passphrase, insecure }: PatroniFile['api']['tls']): https.RequestOptions {
  const read = (path?: string): Buffer | undefined =>
    path === undefined ? undefined : readUserFile(path, { what: "the certificate or key for Patroni's REST API" });
  return { ca: read(ca), cert: read(cert), key: read(key), passphrase, rejectUnauthorized: !insecure };
}

/** Calls this member's own Patroni, never through a proxy, and gives the text of its answer. */
export async function callPatroni(
  { api }: PatroniFile,
  method: 'GET' | 'POST' | 'PATCH',
  route: string,
  { body, signal = AbortSignal.timeout(TIMEOUT_MS) }: Call = {},
): Promise<string> {
  const isSecure = api.url.startsWith('https:');
  const payload = body && JSON.stringify(body);
  const options = {
    method,
    signal,
    agent: false,
    auth: api.auth,
    headers: payload ? { 'content-type': 'application/json', 'content-length': Buffer.byteLength(payload) } : {},
    ...(isSecure && tlsOptions(api.tls)),
  };
  let status: number;
  let said: string;
  try {
    const sent = (isSecure ? https : http).request(api.url + route, options).on('error', () => undefined);
    const [answer] = (await once(sent.end(payload), 'response')) as [http.IncomingMessage];
    [status, said] = [answer.statusCode ?? 0, await text(answer)];
  } catch (error) {
    throw new PgtideError(
      'unavailable',
      `Patroni does not answer at ${api.url}: ${messageOf(error)}.`,
      isSecure && !hasCode(error, 'ECONNREFUSED', 'ABORT_ERR')
        ? "Check cacert, certfile and keyfile under ctl in Patroni's file, which pgtide uses as patronictl does."
        : 'Check that Patroni runs on this host, and that it reaches its configuration store, such as etcd.',
    );
  }
  if (status < 300) return said;
  const why = said.startsWith('<') ? '' : `: ${printable(said.trim().slice(0, 200))}`;
  const message = `Patroni at ${api.url} answered ${method} ${route} with status ${status}${why}.`;
  throw [401, 403].includes(status)
    ? new PgtideError('refused', message, 'pgtide logs in as patronictl does. Check "ctl" and "restapi" in its file.')
    : new PgtideError('unavailable', message, "Patroni's log says more.");
}
