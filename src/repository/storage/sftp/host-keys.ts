// Which keys a server may have: the one whose fingerprint is configured, or else those in known_hosts.
import { createHash, createHmac } from 'node:crypto';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type { ServerHostKeyAlgorithm } from 'ssh2';
import type { SftpAddress } from '../../../config/stores';
import type { StoreSettings } from '../../../config/types';
import { readUserText } from '../../../config/user-file';
import { PgtideError } from '../../../errors';

/** In order of preference. */
const ALGORITHMS: ServerHostKeyAlgorithm[] = [
  'ssh-ed25519',
  'ecdsa-sha2-nistp256',
  'ecdsa-sha2-nistp384',
  'ecdsa-sha2-nistp521',
  'rsa-sha2-512',
  'rsa-sha2-256',
];

interface KnownKey {
  type: string;
  fingerprint: string;
  isRevoked: boolean;
}

export interface HostKeys {
  /** A server has several keys, and shows the first that is asked for. So those that are known come first. */
  algorithms: ServerHostKeyAlgorithm[];
  /** Null if the key is accepted. */
  refusalOf: (key: Buffer) => PgtideError | null;
}

/** As OpenSSH prints it. */
function fingerprintOf(key: Buffer): string {
  return `SHA256:${createHash('sha256').update(key).digest('base64').replace(/=+$/, '')}`;
}

function matches(patterns: string, name: string): boolean {
  const [, salt, hash] = /^\|1\|(.+)\|(.+)$/.exec(patterns) ?? [];
  if (salt) return createHmac('sha1', Buffer.from(salt, 'base64')).update(name).digest('base64') === hash;
  const fits = (pattern: string): boolean => {
    const source = pattern
      .replace(/[^\w*?]/g, '\\$&')
      .replaceAll('*', '.*')
      .replaceAll('?', '.');
    return new RegExp(`^${source}$`, 'i').test(name);
  };
  const all = patterns.split(',');
  return all.some(fits) && !all.some((pattern) => pattern.startsWith('!') && fits(pattern.slice(1)));
}

/** Lines for a certificate authority are passed over. */
function knownKeys(file: string, name: string): KnownKey[] {
  return readUserText(file, { what: 'the known hosts', limit: 64e6 })
    .split('\n')
    .flatMap((line) => {
      const [, revoked, patterns = '', type = '', key] =
        /^\s*(@revoked\s+)?([^#@\s]\S*)\s+(\S+)\s+(\S+)/.exec(line) ?? [];
      if (!key || !matches(patterns, name)) return [];
      return [{ type, fingerprint: fingerprintOf(Buffer.from(key, 'base64')), isRevoked: !!revoked }];
    });
}

export function hostKeysOf({ host, port }: SftpAddress, settings: StoreSettings['sftp'] = {}): HostKeys {
  const { hostKey, knownHostsFile } = settings;
  const name = (port === 22 ? host : `[${host}]:${port}`).toLowerCase();
  const usual = [join(homedir(), '.ssh', 'known_hosts'), '/etc/ssh/ssh_known_hosts'];
  const files = hostKey ? [] : knownHostsFile ? [knownHostsFile] : usual.filter((file) => existsSync(file));
  const known = hostKey
    ? [{ type: '', fingerprint: hostKey, isRevoked: false }]
    : files.flatMap((file) => knownKeys(file, name));
  const isKnown = (algorithm: string): boolean =>
    known.some(({ type, isRevoked }) => !isRevoked && type === algorithm.replace(/^rsa-.*/, 'ssh-rsa'));

  const refusalOf = (key: Buffer): PgtideError | null => {
    const fingerprint = fingerprintOf(key);
    const same = known.filter((one) => one.fingerprint === fingerprint);
    if (same.length > 0 && same.every(({ isRevoked }) => !isRevoked)) return null;
    const type = /ed25519|ecdsa|rsa/.exec(key.toString('latin1', 4, 24))?.[0] ?? 'TYPE';
    const source = hostKey ? 'the one in sftp.hostKey' : `as it is in ${files.join(' or ')}`;
    const why = same.length > 0 ? 'is revoked' : known.length > 0 ? `is not ${source}` : 'is not known here';
    const warning = known.length > 0 ? 'Either it has another key, or another machine is answering. ' : '';
    return new PgtideError(
      'unavailable',
      `The SFTP server ${name} shows the host key ${fingerprint}, which ${why}. Nothing was sent to it.`,
      `${warning}On that server, run "ssh-keygen -lf /etc/ssh/ssh_host_${type}_key.pub". Only if it prints the same, run "pgtide init --sftp-host-key ${fingerprint}". For a second repository, set mirror.sftp.hostKey and run "pgtide init". With --repository, add that flag.`,
    );
  };
  return { algorithms: ALGORITHMS.toSorted((a, b) => Number(isKnown(b)) - Number(isKnown(a))), refusalOf };
}
