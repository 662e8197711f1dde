import { spawn } from 'node:child_process';
import { TETHER } from '../../system/tether';

export interface Tethered {
  pid: number;
  /** The exit code, or null after a signal, once all output is in. */
  ended: Promise<number | null>;
  kill: () => void;
}

/** Runs a program that dies with this process, even after `kill -9`. It sees none of the user's Temporal settings. */
export function runTethered(program: string, args: string[], onOutput: (text: string) => void): Tethered {
  const child = spawn('/bin/sh', ['-c', TETHER, 'sh', program, ...args], {
    detached: true,
    env: { PATH: process.env.PATH, HOME: process.cwd() },
    stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
  });
  for (const stream of [child.stdout, child.stderr]) stream?.setEncoding('utf8').on('data', onOutput);
  child.on('error', (error) => onOutput(error.message));
  child.on('exit', () => child.stdio[3]?.destroy());
  return {
    pid: child.pid ?? 0,
    ended: new Promise((resolve) => child.on('close', resolve)),
    kill: () => void child.kill('SIGKILL'),
  };
}
