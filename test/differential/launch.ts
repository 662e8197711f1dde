import { execFile, spawn } from 'node:child_process';
import { appendFileSync, closeSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { asServerUser, giveToServerUser, type TestServer, waitFor } from '../support/postgres';

export const runAsServerUser = (program: string, ...args: string[]) => promisify(execFile)(program, args, asServerUser);

export function appendSettings(path: string, settings: Record<string, string | number>): void {
  const lines = Object.entries(settings).map(([name, value]) => `${name} = '${value}'\n`);
  appendFileSync(path, lines.join(''));
  giveToServerUser(path);
}

/** Makes the next start an archive recovery, or a standby. */
export function requestRecovery(
  { pgdata, major }: TestServer,
  mode: 'recovery' | 'standby',
  settings: Record<string, string | number> = {},
): void {
  if (major < 12) {
    appendSettings(join(pgdata, 'recovery.conf'), { standby_mode: mode === 'standby' ? 'on' : 'off', ...settings });
  } else {
    appendSettings(join(pgdata, `${mode}.signal`), {});
    appendSettings(join(pgdata, 'postgresql.conf'), settings);
  }
}

/**
 * Starts a server, and returns once `ready` is true in it, or false if it exits first.
 * Unlike `pg_ctl -w`, this takes an environment, and does not wait in whole seconds on 9.6.
 */
export async function launch(server: TestServer, ready: string, env: NodeJS.ProcessEnv = {}): Promise<boolean> {
  const logFile = join(server.root, `postgres-${server.port}.log`);
  const log = openSync(logFile, 'a');
  giveToServerUser(logFile);
  const child = spawn(join(server.bin, 'postgres'), ['-D', server.pgdata], {
    ...asServerUser,
    env: { ...process.env, ...env },
    stdio: ['ignore', log, log],
    detached: true,
  });
  closeSync(log);
  child.unref();
  const exited = () => child.exitCode !== null || child.signalCode !== null;
  await waitFor(`the server in ${server.pgdata}`, () => exited() || server.value(`select ${ready}`), 120_000);
  return !exited();
}
