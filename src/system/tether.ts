import { spawn } from 'node:child_process';
import type { Outcome } from './run';

/** The subshell waits for the end of a pipe that only we hold, and then kills its process group, the program included. */
export const TETHER = '(read -r _ <&3; kill -s KILL 0) >/dev/null 2>&1 & exec "$@" 3<&-';
const KEPT_OUTPUT = 2000;

/** Runs a program that dies on abort, and with this process, even after `kill -9`. Settles once it has ended. */
export function runTethered(
  program: string,
  args: string[],
  { env, signal }: { env: NodeJS.ProcessEnv; signal: AbortSignal },
): Promise<Omit<Outcome, 'stdout'>> {
  const child = spawn('/bin/sh', ['-c', TETHER, 'sh', program, ...args], {
    cwd: '/',
    detached: true,
    env,
    stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
  });
  let stderr = '';
  const hear = (text: string): void => void (stderr = (stderr + text).slice(-KEPT_OUTPUT));
  const kill = (): void => void child.kill('SIGKILL');
  if (signal.aborted) kill();
  signal.addEventListener('abort', kill);
  child.stderr?.setEncoding('utf8').on('data', hear);
  child.on('error', (error) => hear(error.message)).on('exit', () => child.stdio[3]?.destroy());
  return new Promise((resolve) =>
    child.on('close', (code) => {
      signal.removeEventListener('abort', kill);
      resolve({ code, stderr: stderr.trim() });
    }),
  );
}
