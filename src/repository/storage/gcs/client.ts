import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import { text } from 'node:stream/consumers';
import type { StoreSettings } from '../../../config/types';
import { gcsUrl } from '../network/endpoints';
import { judgeAnswer } from '../network/http';
import type { Connection, Failure, Service } from '../network/requests';
import { agentOf, routeTo } from '../network/route';
import { authorizerOf } from './credentials';

export interface GcsRequest {
  method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  /** Below the endpoint, and encoded. */
  path: string;
  query?: Record<string, string | undefined>;
  headers?: http.OutgoingHttpHeaders;
  body?: Uint8Array[];
}

export interface GcsConnection extends Connection {
  /** Throws a `Refusal` for any status but 2xx and 308. The caller reads the answer. */
  send: (request: GcsRequest) => Promise<http.IncomingMessage>;
}

const RIGHTS =
  'They need the roles Storage Object Viewer and Storage Object Creator; expiry needs Storage Object User.';

/** An answer that says no. */
export class Refusal extends Error {
  /** Google's name for the error. A download's errors are plain text, and have none. */
  readonly reason?: string;

  constructor(
    readonly status: number,
    body: string,
  ) {
    super(body);
    try {
      const { error } = JSON.parse(body) as { error: { message: string; errors?: { reason?: string }[] } };
      this.message = error.message;
      this.reason = error.errors?.[0]?.reason || 'error';
    } catch {
      if (/^[^<]+$/.test(body)) this.reason = 'error';
    }
  }
}

export function isRefusal(error: unknown, ...statuses: number[]): error is Refusal {
  return error instanceof Refusal && statuses.includes(error.status);
}

export class GcsService implements Service<GcsConnection> {
  constructor(private readonly settings: NonNullable<StoreSettings['gcs']>) {}

  async connect(idleMs: number): Promise<GcsConnection> {
    const base = gcsUrl(this.settings);
    const route = routeTo('gcs', base, this.settings);
    const [agent, authorize] = [agentOf(route, idleMs), authorizerOf(this.settings, base, idleMs)];
    const send: GcsConnection['send'] = async ({ method, path, query = {}, headers, body = [] }) => {
      const url = new URL(base.pathname.replace(/(\/storage\/v1)?\/*$/, '') + path, base);
      for (const [name, value] of Object.entries(query)) if (value !== undefined) url.searchParams.set(name, value);
      const length = body.reduce((sum, some) => sum + some.length, 0);
      const own = {
        ...(await authorize()),
        ...(method !== 'GET' && { 'content-length': length }),
      };
      const sent = (url.protocol === 'https:' ? https : http)
        .request(url, { method, agent, headers: { ...own, ...headers } })
        .on('error', () => undefined);
      for (const some of body) sent.write(some);
      const [answer] = (await once(sent.end(), 'response')) as [http.IncomingMessage];
      const status = answer.statusCode ?? 0;
      if (status < 300 || status === 308) return answer;
      throw new Refusal(status, await text(answer));
    };
    return Promise.resolve({ send, proxy: route.proxy?.host });
  }

  judge(error: unknown, via?: GcsConnection): Failure {
    const { status = 0, reason } = error instanceof Refusal ? error : {};
    const failure = judgeAnswer(error, { store: 'gcs', status, name: reason, rights: RIGHTS }, via);
    if (status === 404 && reason)
      return { ...failure, hint: "Check the bucket's name. pgtide does not create buckets." };
    const passes = /ratelimit/i.test(reason ?? '') || /doesn't match calculated/.test(failure.text);
    return passes ? { ...failure, kind: 'passing' } : failure;
  }
}

/** The answer's JSON, if it is of this kind. A proxy's empty "200 OK" must not pass for one. */
export async function jsonOf<T>(answer: http.IncomingMessage, kind: 'object' | 'objects'): Promise<T> {
  const body = await text(answer);
  const value = (body.startsWith('{') ? JSON.parse(body) : {}) as T & { kind?: string };
  if (value.kind === `storage#${kind}`) return value;
  throw new Error(kind === 'objects' ? 'the answer is not a listing' : 'the answer describes no object');
}
