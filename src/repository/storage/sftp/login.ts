import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { type AnyAuthMethod, type ParsedKey, utils } from 'ssh2';
import { readSecret } from '../../../config/secrets';
import type { StoreSettings } from '../../../config/types';
import { readUserText } from '../../../config/user-file';
import { PgtideError } from '../../../errors';

const USUAL_KEYS = ['id_ed25519', 'id_ecdsa', 'id_rsa'];

function readKey(file: string, passphrase?: string): ParsedKey | Error {
  const key = utils.parseKey(`${readUserText(file, { what: 'the SSH key' }).trim()}\n`, passphrase);
  return key instanceof Error || key.isPrivateKey() ? key : new Error('it is the public half');
}

/** What to log in with, in order. A key or a password that is named is the only one. */
export function loginsOf(username: string, { keyFile, password }: StoreSettings['sftp'] = {}): AnyAuthMethod[] {
  const secret = password && readSecret(password);
  if (keyFile !== undefined) {
    const key = readKey(keyFile, secret);
    if (!(key instanceof Error)) return [{ type: 'publickey', username, key }];
    const hint =
      'It must be a private key as ssh-keygen writes it. If it has a passphrase, give that with --sftp-password-file.';
    throw new PgtideError(
      'config',
      `Could not take an SSH key from ${keyFile}: ${key.message.replace(/[.?]+$/, '')}.`,
      hint,
    );
  }
  if (secret) {
    return [
      { type: 'password', username, password: secret },
      { type: 'keyboard-interactive', username, prompt: (...given) => given[4](given[3].map(() => secret)) },
    ];
  }
  const files = USUAL_KEYS.map((name) => join(homedir(), '.ssh', name)).filter((file) => existsSync(file));
  const keys = files.map((file) => readKey(file)).filter((key): key is ParsedKey => !(key instanceof Error));
  const agent = process.env.SSH_AUTH_SOCK;
  return [
    ...keys.map((key) => ({ type: 'publickey' as const, username, key })),
    ...(agent ? [{ type: 'agent' as const, username, agent }] : []),
  ];
}
