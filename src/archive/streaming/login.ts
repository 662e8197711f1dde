import { readSecret } from '../../config/secrets';
import type { ClusterConfig } from '../../config/types';
import type { Postmaster } from '../../postgres/server';
import { SLOT } from './slot';

/** Secrets, and what only Node's driver understands. */
const NOT_PASSED = /^(password|sslpassword|application_name|uselibpqcompat|ssl)=/;

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** How a libpq program reaches the server that `connectLive` reaches. Only the environment holds the password. */
export function loginFor(
  cluster: Pick<ClusterConfig, 'url' | 'password'>,
  { socketDir, port }: Pick<Postmaster, 'socketDir' | 'port'>,
): { args: string[]; env: NodeJS.ProcessEnv } {
  const configured = cluster.password === undefined ? undefined : readSecret(cluster.password);
  const envWith = (password = process.env.PGPASSWORD): NodeJS.ProcessEnv => ({
    ...process.env,
    PGAPPNAME: SLOT,
    PGCONNECT_TIMEOUT: '15',
    PGPASSWORD: password,
  });
  if (cluster.url === undefined) {
    const host = socketDir || process.env.PGHOST || 'localhost';
    return { args: ['--no-password', `--host=${host}`, `--port=${port}`], env: envWith(configured) };
  }
  const [base = '', query = ''] = readSecret(cluster.url).split(/\?(.*)/s);
  const [, user, inUserinfo, rest] = /^(\w+:\/\/[^:/]*):([^/]*)(@.*)$/s.exec(base) ?? [];
  const parameters = query.split('&').filter((parameter) => parameter !== '' && !NOT_PASSED.test(parameter));
  const url = (user ? `${user}${rest}` : base) + (parameters.length > 0 ? `?${parameters.join('&')}` : '');
  const password = configured ?? new URLSearchParams(query).get('password') ?? (inUserinfo && decoded(inUserinfo));
  return { args: ['--no-password', `--dbname=${url}`], env: envWith(password) };
}
