import { readSecret } from '../config/secrets';
import type { Secret } from '../config/types';
import { PgtideError } from '../errors';

/** `key` names the setting, since the URL itself may not appear in an error. */
export function secretUrl(secret: Secret, key: string, scheme: 'smtp' | 'http'): URL {
  const text = readSecret(secret);
  const url = URL.canParse(text) ? new URL(text) : null;
  if (url?.hostname && [`${scheme}:`, `${scheme}s:`].includes(url.protocol)) return url;
  throw new PgtideError(
    'config',
    `${key} is not a URL that starts with ${scheme}:// or ${scheme}s://.`,
    'In a password, write / ? and # as %2F, %3F and %23.',
  );
}

/** The URL's user and password; empty where it has none. A stray % stands for itself. */
export function credentialsOf(url: URL): { user: string; password: string } {
  const decode = (text: string): string =>
    text.replace(/(%[\da-f]{2})+/gi, (escapes) => Buffer.from(escapes.replaceAll('%', ''), 'hex').toString());
  return { user: decode(url.username), password: decode(url.password) };
}
