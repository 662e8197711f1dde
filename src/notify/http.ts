import type { Secret } from '../config/types';
import { PgtideError } from '../errors';
import { now, toIso } from '../text/moment';
import type { Notice } from './notice';
import { credentialsOf, secretUrl } from './url';

const TIMEOUT_MS = 10_000;

/** Any part of the URL can be its secret, the host included, so errors give codes and never the peer's words. */
async function call(what: 'webhook' | 'heartbeat', secret: Secret, json?: object): Promise<void> {
  const url = secretUrl(secret, `${what}.url`, 'http');
  const headers = new Headers({ 'user-agent': 'pgtide' });
  const { user, password } = credentialsOf(url);
  if (user || password) headers.set('authorization', `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`);
  url.username = url.password = '';
  if (json) headers.set('content-type', 'application/json');
  // Following a redirect would turn a POST into a GET, and lose the notice while reporting success.
  const request: RequestInit = json ? { method: 'POST', body: JSON.stringify(json), redirect: 'manual' } : {};

  const hint = `Check ${what}.url in the configuration, and that this host can reach it.`;
  let response: Response;
  try {
    response = await fetch(url, { ...request, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  } catch (error) {
    const { name, cause } = error as Error & { cause?: { code?: string } };
    const reason = name === 'TimeoutError' ? `no answer in ${TIMEOUT_MS / 1000} s` : (cause?.code ?? 'request failed');
    throw new PgtideError('unavailable', `Could not reach the ${what} (${reason}).`, hint);
  }
  await response.body?.cancel().catch(() => undefined);
  if (response.ok) return;
  const passing = response.status >= 500 || [408, 429].includes(response.status);
  throw new PgtideError(passing ? 'unavailable' : 'failed', `The ${what} answered HTTP ${response.status}.`, hint);
}

/** Posts the notice as JSON. The extra `text` is what chat services show; there, <...> would be a mention or a link. */
export function sendWebhook(webhook: { url: Secret }, notice: Notice): Promise<void> {
  const text = `${notice.subject}\n${notice.body}`
    .replaceAll('&', '&amp;')
    .replaceAll('<', '&lt;')
    .replaceAll('>', '&gt;');
  return call('webhook', webhook.url, { ...notice, sentAt: toIso(now()), text });
}

export function pingHeartbeat(heartbeat: { url: Secret }): Promise<void> {
  return call('heartbeat', heartbeat.url);
}
