import { readFileSync } from 'node:fs';
import { messageOf, PgtideError } from '../errors';
import { decodeText, plainText } from './decode';
import type { ClusterConfig, Secret } from './types';

/** Repository keys are derived from this text, so the way a file maps to it must never change. */
function fileText(file: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(file);
  } catch (error) {
    const hint = 'Check that the file exists and that this user may read it.';
    throw new PgtideError('config', `Could not read the secret in ${file}: ${messageOf(error)}`, hint);
  }
  const text = decodeText(bytes) ?? bytes.toString('latin1');
  const binary = /[^\P{Cc}\t\r\n]/u.test(text);
  return binary ? bytes.toString('hex') : text;
}

function rawSecret(secret: Secret): { text: string; source: string } {
  if (typeof secret === 'string') return { text: secret, source: 'A secret in the configuration' };
  if ('file' in secret) return { text: fileText(secret.file), source: `The secret file ${secret.file}` };
  const text = process.env[secret.env];
  const source = `The environment variable ${secret.env}`;
  if (text !== undefined) return { text, source };
  throw new PgtideError('config', `${source} is not set.`, 'Set it, or give the secret as { file: PATH }.');
}

/** The same text however it was saved: trailing newlines, line ends and encoding do not count. Binary files become hex. */
export function readSecret(secret: Secret): string {
  const { text, source } = rawSecret(secret);
  const value = plainText(text).replace(/\n+$/, '');
  if (value === '') throw new PgtideError('config', `${source} is empty.`, 'Put the secret in it.');
  return value;
}

/** For a process that cannot reach this one's environment or files. The result must not be logged or stored. */
export function withSecretsRead(cluster: ClusterConfig): ClusterConfig {
  const read = { ...cluster };
  for (const key of ['url', 'password', 'passphrase'] as const) {
    const secret = cluster[key];
    if (secret !== undefined) read[key] = readSecret(secret);
  }
  return read;
}

/** Hides the passwords of URLs and connection strings anywhere in the text. */
export function redact(text: string): string {
  return text
    .replace(/(:\/\/[^\s:/]*:)\S*@/g, '$1***@')
    .replace(/([?&](?:\w*password|(?:auth\.)?pass|token)=)[^\s&]+/gi, '$1***')
    .replace(/((?<![?&\w])\w*password\s*=\s*)(?:'(?:[^'\\]|\\.)*'|\S+)/gi, '$1***');
}
