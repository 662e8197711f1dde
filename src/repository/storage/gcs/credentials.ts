import { GoogleAuth, type JWTInput } from 'google-auth-library';
import type { StoreSettings } from '../../../config/types';
import { readUserText } from '../../../config/user-file';
import { PgtideError } from '../../../errors';
import { agentOf, routeTo } from '../network/route';

const SCOPE = 'https://www.googleapis.com/auth/devstorage.read_write';

/** JSON.parse would quote the file's text in its error. */
function readKeyFile(file: string): JWTInput {
  const text = readUserText(file, { what: 'the Google credentials' });
  try {
    const key = JSON.parse(text) as JWTInput;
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

/**
 * A file that is named is the only source. Without one, Google's library looks in its usual places, the machine's own
 * identity among them. Null for an endpoint without TLS, such as an emulator's, to which those are not sent.
 */
export function authOf(settings: NonNullable<StoreSettings['gcs']>, url: URL, idleMs: number): GoogleAuth | null {
  const { credentialsFile } = settings;
  if (credentialsFile === undefined && url.protocol !== 'https:') return null;
  // A machine's identity service refuses whoever comes through a proxy, and is the only one without TLS.
  const agent = (to: URL): ReturnType<typeof agentOf> =>
    agentOf(routeTo('gcs', to, to.protocol === 'https:' ? settings : { proxy: 'off' }), idleMs);
  const auth = new GoogleAuth({
    scopes: SCOPE,
    credentials: credentialsFile === undefined ? undefined : readKeyFile(credentialsFile),
    // Otherwise the library would go and ask for one.
    projectId: 'unused',
    clientOptions: { transporterOptions: { agent } },
  });
  // A service account then signs its own tokens, which spares each call of the WAL agent a request.
  auth.useJWTAccessWithScope = true;
  return auth;
}
