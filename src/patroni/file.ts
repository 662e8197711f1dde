import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type * as Yaml from 'yaml';
import { readUserText } from '../config/user-file';
import { isMapping } from '../config/values';
import { PgtideError } from '../errors';

const LOGIN_KEYS = ['password', 'sslmode', 'sslrootcert', 'sslcrl', 'sslcert', 'sslkey', 'sslpassword'] as const;

/** What pgtide takes from a member's configuration file. It holds secrets, so it is read where it is needed. */
export interface PatroniFile {
  name?: string;
  dataDir?: string;
  binDir?: string;
  /** As `listen_addresses` and `port` take them. */
  listen: { addresses: string; port: number };
  /** Where Patroni itself connects; undefined if it uses the Unix socket. */
  host?: string;
  recoveryConf?: Record<string, unknown>;
  /** By libpq's names. */
  superuser: Partial<Record<'user' | (typeof LOGIN_KEYS)[number], string>>;
  api: {
    url: string;
    /** `user:password`. */
    auth?: string;
    /** Files, but for the last two. */
    tls: { ca?: string; cert?: string; key?: string; passphrase?: string; insecure: boolean };
  };
}

function merge(into: Record<string, unknown>, from: unknown): Record<string, unknown> {
  for (const [key, value] of Object.entries(isMapping(from) ? from : {})) {
    const present = into[key];
    into[key] = isMapping(value) && isMapping(present) ? merge(present, value) : value;
  }
  return into;
}

/** Patroni takes a file, or a folder whose files it reads in order. */
function readValues(path: string): Record<string, unknown> {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- loading it would slow the start of every owner process
  const { parse } = require('yaml') as typeof Yaml;
  const isFolder = statSync(path, { throwIfNoEntry: false })?.isDirectory();
  const names = isFolder ? readdirSync(path).filter((name) => /\.ya?ml$/.test(name)) : [''];
  return names.sort().reduce((values, name) => {
    const file = join(path, name);
    const text = readUserText(file, { what: "Patroni's configuration" });
    try {
      return merge(values, parse(text, { version: '1.1', uniqueKeys: false, logLevel: 'error' }));
    } catch {
      // The parser's message would quote a line, which may hold a password.
      throw new PgtideError('config', `${file} is not valid YAML.`, `"patroni --validate-config" says why.`);
    }
  }, {});
}

function splitAddress(address: string): { hosts: string; port?: number } {
  const [, hosts = address, port] = /^(.*):(\d+)$/.exec(address) ?? [];
  return { hosts: hosts.replace(/[[\]]/g, ''), port: port === undefined ? undefined : Number(port) };
}

/** An address on this host for a server that listens on these. */
function localHost(hosts: string): string {
  const all = hosts.split(',').map((host) => host.trim());
  if (all.some((host) => ['*', '', '::', 'localhost'].includes(host))) return 'localhost';
  return all.includes('0.0.0.0') ? '127.0.0.1' : (all.find((host) => ['127.0.0.1', '::1'].includes(host)) ?? all[0]!);
}

export function readPatroniFile(path: string): PatroniFile {
  const values = readValues(path);
  const valueAt = (keys: string): unknown =>
    keys.split('.').reduce<unknown>((parent, key) => (isMapping(parent) ? parent[key] : null), values);
  const at = (keys: string): string | undefined => {
    const value = valueAt(keys);
    return ['string', 'number', 'boolean'].includes(typeof value) && value !== '' ? String(value) : undefined;
  };
  const loginIn = (section: string): string | undefined => {
    const user = at(`${section}.authentication.username`);
    return user ? `${user}:${at(`${section}.authentication.password`) ?? ''}` : at(`${section}.auth`);
  };
  const address = at('restapi.connect_address') ?? at('restapi.listen');
  if (!address) {
    throw new PgtideError(
      'config',
      `${path} does not say where Patroni's REST API listens.`,
      'Name the file that Patroni runs with. If Patroni takes restapi.listen from a variable, write it into that file too.',
    );
  }
  const recoveryConf = valueAt('postgresql.recovery_conf');
  const api = splitAddress(address);
  const host = localHost(api.hosts);
  const server = splitAddress(at('postgresql.listen') ?? 'localhost');
  return {
    name: at('name'),
    dataDir: at('postgresql.data_dir'),
    binDir: at('postgresql.bin_dir'),
    listen: { addresses: server.hosts, port: server.port ?? 5432 },
    host: at('postgresql.use_unix_socket') === 'true' ? undefined : localHost(server.hosts),
    recoveryConf: isMapping(recoveryConf) ? recoveryConf : undefined,
    superuser: Object.fromEntries(
      ['username', ...LOGIN_KEYS].flatMap((key) => {
        const value = at(`postgresql.authentication.superuser.${key}`);
        return value === undefined ? [] : [[key === 'username' ? 'user' : key, value]];
      }),
    ),
    api: {
      url: `${at('restapi.certfile') ? 'https' : 'http'}://${host.includes(':') ? `[${host}]` : host}:${api.port ?? 8008}`,
      auth: loginIn('ctl') ?? loginIn('restapi'),
      tls: {
        ca: at('ctl.cacert') ?? at('restapi.cafile'),
        cert: at('ctl.certfile'),
        key: at('ctl.keyfile') ?? at('ctl.certfile'),
        passphrase: at('ctl.keyfile_password'),
        insecure: at('ctl.insecure') === 'true',
      },
    },
  };
}
