import { devNull } from 'node:os';
import type { S3ClientConfig } from '@aws-sdk/client-s3';
import { fromIni } from '@aws-sdk/credential-provider-ini';
import { unquoted } from '../../../config/decode';
import { readUserText } from '../../../config/user-file';
import { messageOf, PgtideError } from '../../../errors';

type Profile = Record<string, string | undefined>;

/** The SDK's own reader takes only lower-case keys, bare values and UTF-8. Keys before any heading are the default's. */
function parseProfiles(text: string): Map<string, Profile> {
  const profiles = new Map<string, Profile>();
  let name = 'default';
  for (const line of text.split('\n').map((whole) => whole.replace(/(^|\s)[#;].*/, '').trim())) {
    name = /^\[\s*(?:profile\s+)?(.*?)\s*\]$/.exec(line)?.[1] ?? name;
    const [, key, value = ''] = /^(?:export\s+)?(\w+)\s*[=:]\s*(.*)$/.exec(line) ?? [];
    if (!key) continue;
    const bare = key.toLowerCase().replace(/^aws_(default_)?/, '');
    profiles.set(name, { ...profiles.get(name), [bare]: unquoted(value) });
  }
  return profiles;
}

/** The file that AWS's console offers for download. */
function parseConsoleFile(text: string): Map<string, Profile> | null {
  const [heads = [], cells = []] = text
    .split('\n', 2)
    .map((line) => line.split(/[,;]/).map((cell) => cell.trim().replace(/^"|"$/g, '')));
  const keys = heads.map((head) => head.toLowerCase().replaceAll(' ', '_'));
  if (!keys.includes('secret_access_key')) return null;
  return new Map([['default', Object.fromEntries(keys.map((key, column) => [key, cells[column]]))]]);
}

/** A file that is named is the only source: a fault in it must not fall through to the host's own credentials. */
export async function readCredentials(
  filepath: string,
  profile = 'default',
): Promise<{ credentials: S3ClientConfig['credentials']; region?: string }> {
  const text = readUserText(filepath, { what: 'the S3 credentials' });
  const profiles = parseConsoleFile(text) ?? parseProfiles(text);
  const refusal = (why: string): PgtideError =>
    new PgtideError(
      'config',
      `Could not take S3 credentials from ${filepath}: ${why}.`,
      `It needs a [${profile}] section with aws_access_key_id and aws_secret_access_key. To use another section, set s3.profile.`,
    );
  const found =
    profiles.get(profile) ?? [...profiles].find(([name]) => name.toLowerCase() === profile.toLowerCase())?.[1];
  if (!found) {
    const others = [...profiles.keys()].filter((name) => /^[\w.@-]{1,32}$/.test(name)).map((name) => `[${name}]`);
    throw refusal(others.length > 0 ? `it has no section [${profile}], only ${others.join(', ')}` : 'it holds no keys');
  }
  const { access_key_id: accessKeyId, secret_access_key: secretAccessKey, session_token: sessionToken, region } = found;
  if (found.role_arn ?? found.credential_process ?? found.sso_start_url ?? found.sso_session) {
    const credentials = fromIni({ filepath, configFilepath: devNull, profile, ignoreCache: true });
    await credentials().catch((error: unknown) => Promise.reject(refusal(messageOf(error))));
    return { credentials, region };
  }
  if (!accessKeyId || !secretAccessKey)
    throw refusal(`[${profile}] lacks ${accessKeyId ? 'aws_secret_access_key' : 'aws_access_key_id'}`);
  if (/[^!-~]/.test(accessKeyId))
    throw refusal('aws_access_key_id holds a space, or a character that is not plain ASCII');
  return { credentials: { accessKeyId, secretAccessKey, sessionToken: sessionToken || undefined }, region };
}
