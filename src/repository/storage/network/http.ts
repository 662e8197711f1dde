// What the answers of every store that speaks HTTP have in common.
import { createHash } from 'node:crypto';
import type { Readable } from 'node:stream';
import { messageOf } from '../../../errors';
import { damaged } from '../../damaged';
import { MAX_READ, type Range } from '../storage';
import type { Connection, Failure } from './requests';
import type { HttpStore } from './route';

/** What a driver has read from its library's error. */
export interface Answer {
  store: HttpStore;
  /** Below 300 if no answer came whole. */
  status: number;
  /** The service's own name for the error. A proxy's answer has none. */
  name?: string;
  /** For a 401 or a 403. */
  rights: string;
}

function certificateHint(code: string, store: HttpStore): string | null {
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return 'Give the endpoint by a name that its certificate lists.';
  if (code === 'CERT_HAS_EXPIRED') return "Renew the store's certificate, or correct this host's clock.";
  if (!/CERT|UNABLE_TO_VERIFY/.test(code)) return null;
  return `Name the store's certificate authority in ${store}.caFile, or with --${store}-ca-file FILE.`;
}

function kindOf(status: number): Failure['kind'] {
  if (status === 507) return 'full';
  if (status === 401 || status === 403) return status === 401 ? 'credentials' : 'denied';
  return status < 300 || status === 408 || status === 429 || (status >= 500 && status !== 501) ? 'passing' : 'lasting';
}

/** Judges by the status alone. A driver overrules it where its service's name for the error says more. */
export function judgeAnswer(error: unknown, { store, status, name, rights }: Answer, via?: Connection): Failure {
  const message = messageOf(error);
  if (error instanceof NoToken) {
    // A machine's own service answers 404 and 410 while it is being updated.
    const passes =
      error.status !== undefined &&
      (error.status < 200 ||
        [404, 410].includes(error.status) ||
        (error.status >= 400 && kindOf(error.status) === 'passing'));
    return { ...noCredentials(store, message), ...(passes && { kind: 'passing' }) };
  }
  const text = status < 300 ? message : name ? `${name} (HTTP ${status}): ${message}` : `HTTP ${status}`;
  const certificate = certificateHint(String((error as { code?: unknown }).code), store);
  if (certificate) return { kind: 'lasting', text, hint: certificate };
  const kind = kindOf(status);
  if (via?.proxy && !name) {
    const hint = `Check the proxy and its password. To reach the store directly, set ${store}.proxy to off, or add the store to NO_PROXY.`;
    return { kind: kind === 'denied' ? 'lasting' : kind, text, hint };
  }
  if (kind !== 'credentials' && kind !== 'denied')
    return { kind, text, hint: 'Check the endpoint, and that the store is up and can be reached from this host.' };
  return { kind, text, hint: `Check the credentials and this host's clock. ${rights}` };
}

/** An identity service gave no token. `status` is that of its last answer: 0 if none came, undefined if it was not asked. */
export class NoToken extends Error {
  constructor(
    cause: unknown,
    readonly status: number | undefined,
  ) {
    super(`no token was given: ${messageOf(cause)}`);
  }
}

export function noCredentials(store: HttpStore, text: string): Failure {
  const hint = `Give --${store}-credentials FILE. PostgreSQL, which archives the WAL, does not see your shell's variables.`;
  return { kind: 'lasting', text, hint };
}

/** In Base64. The store checks it, and a bucket with Object Lock insists on one. */
export function md5Of(data: Uint8Array): string {
  return createHash('md5').update(data).digest('base64');
}

/** A range cannot be empty. */
export function rangeHeader({ offset, length }: Range): string {
  return `bytes=${offset}-${offset + Math.max(length, 1) - 1}`;
}

export interface Body {
  stream: Readable;
  length: number | undefined;
  contentRange: string | undefined;
}

/** The whole body, if it is the one that was asked for. */
export async function receive(key: string, { stream, length, contentRange }: Body, range?: Range): Promise<Buffer> {
  try {
    if (length === undefined || Number.isNaN(length)) throw new Error('the answer states no length');
    if (length > MAX_READ) throw damaged(key, 'it is larger than any that pgtide writes');
    // A store may ignore the range, and send everything.
    const start = Number(/^bytes (\d+)-/.exec(contentRange ?? '')?.[1] ?? 0);
    const skip = (range?.offset ?? 0) - start;
    if (skip < 0) throw new Error('the answer holds another range');
    const bytes = Buffer.allocUnsafeSlow(length);
    let filled = 0;
    for await (const chunk of stream) filled += (chunk as Buffer).copy(bytes, filled);
    if (filled < length) throw new Error('the answer is cut short');
    return range ? bytes.subarray(skip, skip + range.length) : bytes;
  } catch (error) {
    stream.destroy();
    throw error;
  }
}
