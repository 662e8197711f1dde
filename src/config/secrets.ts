import { PgtideError } from '../errors';
import { decodeAnyText, plainText } from './decode';
import { storeOf } from './stores';
import type { ClusterConfig, RepositoryConfig, Secret } from './types';
import { readUserFile } from './user-file';

/** Any file may serve as a key file, so its limit is wider than that of other secrets. */
const LARGEST_KEY_FILE = 64e6;

/** Repository keys are derived from this text, so the way a file maps to it must never change. */
function fileText(file: string, limit?: number): string {
  const bytes = readUserFile(file, { what: 'the secret', limit });
  const text = decodeAnyText(bytes);
  const binary = /[^\P{Cc}\t\r\n]/u.test(text);
  return binary ? bytes.toString('hex') : text;
}

function rawSecret(secret: Secret, limit?: number): { text: string; source: string } {
  if (typeof secret === 'string') return { text: secret, source: 'A secret in the configuration' };
  if ('file' in secret) return { text: fileText(secret.file, limit), source: `The secret file ${secret.file}` };
  const text = process.env[secret.env];
  const source = `The environment variable ${secret.env}`;
  if (text !== undefined) return { text, source };
  throw new PgtideError('config', `${source} is not set.`, 'Set it, or give the secret as { file: PATH }.');
}

/** The same text however it was saved: trailing newlines, line ends and encoding do not count. Binary files become hex. */
export function readSecret(secret: Secret, limit?: number): string {
  const { text, source } = rawSecret(secret, limit);
  const value = plainText(text).replace(/\n+$/, '');
  if (value === '') throw new PgtideError('config', `${source} is empty.`, 'Put the secret in it.');
  return value;
}

export function readPassphrase(secret: Secret): string {
  return readSecret(secret, LARGEST_KEY_FILE);
}

export function variablesOf({ environment = {} }: ClusterConfig): Record<string, string> {
  return Object.fromEntries(Object.entries(environment).map(([name, value]) => [name, readSecret(value)]));
}

function withStoreSecretsRead(repository: RepositoryConfig): RepositoryConfig {
  const kind = storeOf(repository.place);
  const settings: { proxy?: Secret; password?: Secret } | undefined = kind ? repository[kind] : undefined;
  if (!kind || !settings) return repository;
  const { proxy, password } = settings;
  const read = { ...(proxy && { proxy: readSecret(proxy) }), ...(password && { password: readSecret(password) }) };
  return { ...repository, [kind]: { ...settings, ...read } };
}

/** For a process that cannot reach this one's environment or files. The result must not be logged or stored. */
export function withSecretsRead(cluster: ClusterConfig): ClusterConfig {
  const { url, password, passphrase, repository, mirror } = cluster;
  return {
    ...cluster,
    url: url && readSecret(url),
    password: password && readSecret(password),
    passphrase: passphrase && readPassphrase(passphrase),
    repository: withStoreSecretsRead(repository),
    mirror: mirror && { ...mirror, repository: withStoreSecretsRead(mirror.repository) },
    environment: cluster.environment && variablesOf(cluster),
  };
}

/** Hides the passwords of URLs and connection strings anywhere in the text. */
export function redact(text: string): string {
  return text
    .replace(/(:\/\/[^\s:/]*:)\S*@/g, '$1***@')
    .replace(/([?&](?:\w*password|(?:auth\.)?pass|token|sig|upload_id)=)[^\s&]+/gi, '$1***')
    .replace(/((?<![?&\w])\w*password\s*=\s*)(?:'(?:[^'\\]|\\.)*'|\S+)/gi, '$1***');
}
