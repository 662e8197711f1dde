import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { open, readFile, readlink, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { hasCode, PgtideError } from '../errors';
import { pollUntil } from '../system/async';
import { namesIn, unlessAbsent } from '../system/files';
import { processStamp } from '../system/lock';
import { Connection } from './connection';
import { findControl } from './control';
import { serverEnvironment } from './environment';

/** A running server, from its `postmaster.pid`. */
export interface Postmaster {
  pid: number;
  /** Seconds since 1970. */
  startedAt: number;
  port: number;
  /** Absolute; empty when it has no Unix socket in a folder. */
  socketDir: string;
  /** `starting`, `ready`, `standby` or `stopping`; empty in 9.6. */
  status: string;
}

const FAST_STOP_MS = 120_000;

/** Null where `/proc` does not tell. */
function workingFolder(pid: number): Promise<string | null> {
  return readlink(`/proc/${pid}/cwd`).catch(() => null);
}

/** A `postmaster.pid` may be stale, or copied from another server: every server process works in its data directory. */
export async function findPostmaster(pgdata: string): Promise<Postmaster | null> {
  const text = await unlessAbsent(readFile(join(pgdata, 'postmaster.pid'), 'utf8'));
  const [first, folder = '', startedAt, port, socketDir = '', , , status = ''] = text?.split('\n') ?? [];
  const pid = Math.abs(Number(first));
  if (!Number.isInteger(pid) || pid <= 1 || processStamp(pid) === null) return null;
  const worksIn = (await workingFolder(pid)) ?? (await realpath(folder).catch(() => null));
  if (worksIn !== (await realpath(pgdata))) return null;
  // A relative folder lies in the data directory. A name with @ is no folder, and the driver cannot reach it.
  const sockets = /^(@|$)/.test(socketDir) ? '' : socketDir.startsWith('/') ? socketDir : join(pgdata, socketDir);
  return { pid, startedAt: Number(startedAt), port: Number(port), socketDir: sockets, status: status.trim() };
}

/** Finds a server whose `postmaster.pid` was deleted, and the children of one that was killed. */
async function serverProcesses(pgdata: string): Promise<number[]> {
  const folder = (await unlessAbsent(realpath(pgdata))) ?? pgdata;
  const pids = (await namesIn('/proc')).filter((name) => /^\d+$/.test(name)).map(Number);
  const ours = await Promise.all(
    pids.map(async (pid) => {
      if (![folder, `${folder} (deleted)`].includes((await workingFolder(pid)) ?? '')) return false;
      return /^(postgres|postmaster)\n$/.test(await readFile(`/proc/${pid}/comm`, 'latin1').catch(() => ''));
    }),
  );
  return pids.filter((_, index) => ours[index]);
}

function send(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch (error) {
    if (!hasCode(error, 'ESRCH')) throw error;
  }
}

/**
 * Returns once no process of the server is left. A fast shutdown that hangs, as it does on a hung archive command, is
 * made an immediate one; that loses no commit.
 */
export async function stopPostgres(pgdata: string, mode: 'fast' | 'immediate', signal?: AbortSignal): Promise<void> {
  const postmaster = await findPostmaster(pgdata);
  if (postmaster) {
    const gone = (): boolean => processStamp(postmaster.pid) === null;
    send(postmaster.pid, mode === 'fast' ? 'SIGINT' : 'SIGQUIT');
    if (!(await pollUntil(gone, { timeoutMs: FAST_STOP_MS, signal }))) send(postmaster.pid, 'SIGQUIT');
    await pollUntil(gone, { timeoutMs: 60_000, signal });
  }
  for (const pid of await serverProcesses(pgdata)) send(pid, 'SIGQUIT');
  const quiet = async (): Promise<boolean> =>
    !(await findPostmaster(pgdata)) && (await serverProcesses(pgdata)).length === 0;
  if (await pollUntil(quiet, { timeoutMs: 60_000, signal })) return;
  throw new PgtideError(
    'failed',
    `The server in ${pgdata} did not stop, or something started it again.`,
    'If a service manager runs it, give its start and stop commands under "service" in the configuration.',
  );
}

/** PostgreSQL takes a killed postmaster for a running one until its parent has collected it. */
async function awaitReaping(pgdata: string): Promise<void> {
  const pid = parseInt((await unlessAbsent(readFile(join(pgdata, 'postmaster.pid'), 'utf8'))) ?? '');
  if (pid > 1) await pollUntil(() => processStamp(pid) !== null || !existsSync(`/proc/${pid}`), { timeoutMs: 10_000 });
}

/** Starts a server that outlives this process. Returns once it owns the data directory, or has given up. */
export async function spawnPostgres(
  bin: string,
  pgdata: string,
  options: string[],
  log: string,
  env: NodeJS.ProcessEnv = serverEnvironment(),
): Promise<void> {
  await awaitReaping(pgdata);
  const output = await open(log, 'a', 0o600);
  try {
    const child = spawn(join(bin, 'postgres'), ['-D', pgdata, ...options], {
      cwd: '/',
      detached: true,
      env,
      stdio: ['ignore', output.fd, output.fd],
    });
    await once(child, 'spawn');
    child.unref();
    await pollUntil(async () => child.exitCode !== null || child.signalCode !== null || findPostmaster(pgdata));
  } finally {
    await output.close();
  }
}

/** Lines of a server's log, indented for an error message. */
export function redactLog(lines: string[]): string {
  return lines.map((line) => `  ${line.slice(0, 500).replace(/(password\s*=\s*)\S+/gi, '$1***')}`).join('\n');
}

/** The last lines of a server's log that say something. */
export async function logTail(log: string, lines = 12): Promise<string> {
  const handle = await open(log, 'r').catch(() => null);
  if (!handle) return '';
  try {
    const position = Math.max((await handle.stat()).size - 16_384, 0);
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(16_384), 0, 16_384, position);
    const noise = /restored log file|the database system is (starting up|not yet accepting)|^$/;
    const said = buffer.toString('utf8', 0, bytesRead).split('\n');
    return redactLog(said.filter((line) => !noise.test(line)).slice(-lines));
  } finally {
    await handle.close();
  }
}

/** 9.6 does not say in `postmaster.pid`. The server gives this answer before it asks who is calling. */
async function isStartingUp({ socketDir, port }: Postmaster): Promise<boolean> {
  return Connection.open({
    host: socketDir || 'localhost',
    port,
    user: 'postgres',
    database: 'postgres',
    ssl: false,
  }).then(
    (connection) => connection.close().then(() => false),
    (error: { sqlState?: string }) => error.sqlState === '57P03',
  );
}

/** Waits until a server that is starting takes connections, or as a standby has begun to replay. False if it exits. */
export async function awaitReady(pgdata: string, signal?: AbortSignal): Promise<boolean> {
  const outcome = await pollUntil(
    async () => {
      const postmaster = await findPostmaster(pgdata);
      if (!postmaster) return 'exited';
      if (postmaster.status !== '') return ['ready', 'standby'].includes(postmaster.status) && 'ready';
      const control = await findControl(pgdata);
      if (control?.version.major !== 9.6) return false;
      const isUp =
        control.state === 'archive-recovery' || (control.state === 'production' && !(await isStartingUp(postmaster)));
      return isUp && 'ready';
    },
    { signal },
  );
  return outcome === 'ready';
}
