// Turns a URL into the driver's options as libpq would, with its variables, its files and its choices of TLS.
import { existsSync, readFileSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type { ConnectionOptions } from 'node:tls';
import type { ClientConfig } from 'pg';
import { messageOf, PgtideError } from '../errors';
import { ownUserName } from '../system/user';
import { printable } from '../text/format';

/** The parameters that pgtide follows, each with the variable that stands in for it. */
const VARIABLES = {
  host: 'PGHOST',
  port: 'PGPORT',
  user: 'PGUSER',
  dbname: 'PGDATABASE',
  password: 'PGPASSWORD',
  passfile: 'PGPASSFILE',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  options: 'PGOPTIONS',
  sslmode: 'PGSSLMODE',
  sslrootcert: 'PGSSLROOTCERT',
  sslcrl: 'PGSSLCRL',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslpassword: '',
};
const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'];
const URL_FORM =
  /^postgres(?:ql)?:\/\/(?:([^:@/]*)(?::([^@/]*))?@)?(?:\[([^\]]+)\]|([^:/?,]*))(?::(\d+))?(?:\/([^?]*))?(?:\?(.*))?$/s;
const TIMEOUT_SECONDS = 10;

export type Login = Partial<Record<keyof typeof VARIABLES, string>> &
  Record<'host' | 'port' | 'user' | 'dbname', string>;

function badUrl(why: string): PgtideError {
  return new PgtideError(
    'config',
    `The URL of the server ${why}.`,
    'Write it like postgres://ROLE@HOST:5432/postgres?sslmode=verify-full.',
  );
}

function decoded(text: string | undefined): string | undefined {
  try {
    return text ? decodeURIComponent(text) : undefined;
  } catch {
    throw badUrl('has a % that is not followed by two hex digits');
  }
}

export function parseLogin(url: string, env: NodeJS.ProcessEnv = process.env): Login {
  const parts = URL_FORM.exec(url);
  if (!parts) throw badUrl('is not a postgres:// URL with one host');
  const [user, password, bracketed, host = bracketed, port, dbname] = parts.slice(1, 7).map(decoded);
  const given: Record<string, string | undefined> = { user, password, host, port, dbname };
  for (const pair of parts[7]?.split('&').filter(Boolean) ?? []) {
    const [name = '', value] = pair.split(/=(.*)/s).map(decoded);
    if (!Object.hasOwn(VARIABLES, name) && name !== 'application_name')
      throw badUrl(`has the parameter "${printable(name)}", which pgtide does not support`);
    given[name] = value;
  }
  for (const [name, variable] of Object.entries(VARIABLES)) given[name] ??= env[variable] || undefined;
  if (!given.host || given.host.includes(',')) throw badUrl('must name one host');
  given.sslmode ??= given.sslrootcert === 'system' ? 'verify-full' : 'prefer';
  if (!SSL_MODES.includes(given.sslmode)) throw badUrl(`has an sslmode that is not one of ${SSL_MODES.join(', ')}`);
  if (given.sslrootcert === 'system' && given.sslmode !== 'verify-full')
    throw badUrl('needs sslmode=verify-full with sslrootcert=system');
  return {
    ...given,
    host: given.host,
    port: given.port ?? '5432',
    user: given.user ?? ownUserName() ?? 'postgres',
    dbname: given.dbname ?? 'postgres',
  };
}

function readPem(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    const hint = `The user ${ownUserName() ?? 'who runs pgtide'} must be able to read it. The URL can name other files, as sslrootcert, sslcert and sslkey.`;
    throw new PgtideError('config', `A file for TLS cannot be read: ${messageOf(error)}`, hint);
  }
}

function tlsOf({ host, sslmode = '', sslrootcert, sslcrl, sslcert, sslkey, sslpassword }: Login): ConnectionOptions {
  const usual = (name: string): string => join(homedir(), '.postgresql', name);
  const read = (given: string | undefined, name: string, isNeeded = given !== undefined): Buffer | undefined =>
    isNeeded || existsSync(usual(name)) ? readPem(given ?? usual(name)) : undefined;
  const isSystem = sslrootcert === 'system';
  const ca = isSystem
    ? undefined
    : read(sslrootcert, 'root.crt', sslrootcert !== undefined || sslmode.startsWith('verify'));
  const cert = read(sslcert, 'postgresql.crt');
  return {
    host,
    ca,
    crl: ca && read(sslcrl, 'root.crl'),
    cert,
    key: cert && read(sslkey, 'postgresql.key', true),
    passphrase: sslpassword,
    rejectUnauthorized: isSystem || ca !== undefined,
    ...(sslmode !== 'verify-full' && { checkServerIdentity: () => undefined }),
  };
}

/** From the password file, which counts only if no other user may read it. */
function filedPassword(
  { host, port, user, passfile = join(homedir(), '.pgpass') }: Login,
  databases: string[],
): string | undefined {
  if (!existsSync(passfile) || (statSync(passfile).mode & 0o077) !== 0) return undefined;
  const wanted = [host.startsWith('/') ? [host, 'localhost'] : [host], [port], databases, [user]];
  const plain = (field: string): string => field.replace(/\\(.)/g, '$1');
  for (const line of readFileSync(passfile, 'utf8').split(/\r?\n/)) {
    const fields = [...line.matchAll(/(?:^|:)((?:\\.|[^:\\])*)/g)].map(([, field = '']) => field);
    const matches = (values: string[], at: number): boolean =>
      fields[at] === '*' || values.includes(plain(fields[at]!));
    if (fields.length >= 5 && !line.startsWith('#') && wanted.every(matches)) return plain(fields[4]!);
  }
  return undefined;
}

/** The ways to connect, in the order in which to try them. */
export function attemptsFor(login: Login, isReplication: boolean): ClientConfig[] {
  const { host, user, dbname, sslmode, options } = login;
  const password = (): string => {
    const found = login.password ?? filedPassword(login, isReplication ? ['replication', dbname] : [dbname]);
    if (found === undefined) throw new Error('the server asks for a password, and none is given');
    return found;
  };
  const connectionTimeoutMillis = (Number(login.connect_timeout) || TIMEOUT_SECONDS) * 1000;
  const base = { host, port: Number(login.port), user, database: dbname, password, options, connectionTimeoutMillis };
  const plain = { ...base, ssl: false };
  if (sslmode === 'disable' || host.startsWith('/')) return [plain];
  const secure = { ...base, ssl: tlsOf(login), enableChannelBinding: true };
  return sslmode === 'allow' ? [plain, secure] : sslmode === 'prefer' ? [secure, plain] : [secure];
}

/** Tries the next way only if the server has answered, and refused. Of two refusals, it throws the one that says more. */
export async function firstToConnect<T>(
  [config, ...rest]: ClientConfig[],
  open: (config: ClientConfig) => Promise<T>,
): Promise<T> {
  try {
    return await open(config!);
  } catch (error) {
    if (rest.length === 0 || (error as PgtideError).code !== 'refused') throw error;
    const saysLittle = /does not support SSL|pg_hba\.conf (entry|rejects)/.test(messageOf(error));
    return firstToConnect(rest, open).catch((later: unknown) => Promise.reject((saysLittle ? later : error) as Error));
  }
}
