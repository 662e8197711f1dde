import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { get, type IncomingMessage } from 'node:http';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { GoogleAuth, type JWTInput } from 'google-auth-library';
import type { StoreSettings } from '../../../config/types';
import { readUserText } from '../../../config/user-file';
import { messageOf, PgtideError } from '../../../errors';
import { Shared } from '../../../system/deadline';
import { NoToken } from '../network/http';
import { identityAgent } from '../network/route';

const SCOPE = 'https://www.googleapis.com/auth/devstorage.read_write';

/** JSON.parse would quote the file's text in its error. */
function readKeyFile(file: string): JWTInput {
  const content = readUserText(file, { what: 'the Google credentials' });
  try {
    const key = JSON.parse(content) as JWTInput;
    if (key.type === 'service_account' ? key.client_email && key.private_key : key.type) return key;
  } catch {
    // Reported below.
  }
  throw new PgtideError(
    'config',
    `Could not take Google credentials from ${file}.`,
    "It must hold JSON as Google gives it: a service account's key, or the configuration of a federated identity.",
  );
}

/** Gives the headers that say who is asking. */
export type Authorize = () => Promise<Record<string, string>>;

/** Google's library would ask without a time-out, through any proxy, and only once in the life of a process. */
function machineIdentity(idleMs: number): Authorize {
  const host = process.env.GCE_METADATA_HOST || '169.254.169.254';
  const url = new URL(`http://${host}/computeMetadata/v1/instance/service-accounts/default/token`);
  const options = { agent: identityAgent('gcs', url, {}, idleMs), headers: { 'metadata-flavor': 'Google' } };
  let token: { authorization: string; until: number } | undefined;
  const renew = async (): Promise<NonNullable<typeof token>> => {
    let status = 0;
    try {
      const [answer] = (await once(
        get(url, options).on('error', () => undefined),
        'response',
      )) as [IncomingMessage];
      const body = await text(answer);
      status = answer.statusCode ?? 0;
      if (status !== 200 || answer.headers['metadata-flavor'] !== 'Google') throw new Error(`HTTP ${status}`);
      const given = JSON.parse(body) as { access_token: string; expires_in: number };
      return { authorization: `Bearer ${given.access_token}`, until: Date.now() + (given.expires_in - 60) * 1000 };
    } catch (error) {
      throw new NoToken(`the machine's identity service at ${host} failed with ${messageOf(error)}`, status);
    }
  };
  const shared = new Shared();
  return async () => {
    if (!token || Date.now() > token.until) token = await shared.run('token', renew);
    return { authorization: token.authorization };
  };
}

/** Google's "application default credentials", as far as they are in a file. */
function usualFile(): string | undefined {
  const gclouds = join(homedir(), '.config/gcloud/application_default_credentials.json');
  return process.env.GOOGLE_APPLICATION_CREDENTIALS || (existsSync(gclouds) ? gclouds : undefined);
}

/** A file that is named is the only source. Nothing else is sent to an endpoint without TLS, such as an emulator's. */
export function authorizerOf(settings: NonNullable<StoreSettings['gcs']>, url: URL, idleMs: number): Authorize {
  if (settings.credentialsFile === undefined && url.protocol !== 'https:') return () => Promise.resolve({});
  const file = settings.credentialsFile ?? usualFile();
  if (file === undefined) return machineIdentity(idleMs);
  const auth = new GoogleAuth({
    scopes: SCOPE,
    credentials: readKeyFile(file),
    // Otherwise the library would go and ask for one.
    projectId: 'unused',
    clientOptions: { transporterOptions: { agent: (to: URL) => identityAgent('gcs', to, settings, idleMs) } },
  });
  // A service account then signs its own tokens, which spares each call of the WAL agent a request.
  auth.useJWTAccessWithScope = true;
  return () =>
    auth.getRequestHeaders().then(
      (headers) => Object.fromEntries(headers),
      (error: unknown) => {
        const { status, config } = error as { status?: number; config?: object };
        throw new NoToken(error, status ?? (config && 0));
      },
    );
}
