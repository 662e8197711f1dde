import { spawnSync } from 'node:child_process';
import {
  closeSync,
  existsSync,
  openSync,
  readdirSync,
  readSync,
  renameSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { pollUntil } from '../../src/system/async';
import type { Started } from '../support/pgtide';
import type { Arena, Process } from './arena';
import type { Random } from './random';

/** A job's command, which a fault may kill and start again. */
export interface Command {
  current: Started;
  again: () => Started;
}

/** Strikes and heals. False if there was nothing to strike. The pauses are the fault's length, not waits. */
type Fault = (arena: Arena, command: Command, random: Random) => Promise<boolean>;

const HEARTBEAT_TIMEOUT_MS = 10_000;

function signal(processes: Pick<Process, 'pid'>[], name: NodeJS.Signals): boolean {
  return (
    processes.filter(({ pid }) => {
      try {
        return process.kill(pid, name);
      } catch {
        return false;
      }
    }).length > 0
  );
}

const owners = (arena: Arena) => arena.processes().filter(({ command }) => command.startsWith('pgtide owner'));

async function endWorkflow(arena: Arena, how: 'cancel' | 'terminate'): Promise<boolean> {
  const { client } = arena.temporal;
  try {
    for await (const { workflowId, runId, type } of client.workflow.list({ query: 'ExecutionStatus = "Running"' })) {
      if (type === 'archiveMonitor') continue;
      await client.workflow.getHandle(workflowId, runId)[how]();
      return true;
    }
  } catch {
    // It has just ended, or Temporal is restarting.
  }
  return false;
}

function flip(file: string, offset: number): void {
  const descriptor = openSync(file, 'r+');
  const byte = Buffer.alloc(1);
  readSync(descriptor, byte, 0, 1, offset);
  writeSync(descriptor, Buffer.from([byte[0]! ^ 0x10]), 0, 1, offset);
  closeSync(descriptor);
}

/** Flips a bit in a stored segment or a complete backup, and gives the function that flips it back. */
export function flipStoredBit({ site }: Arena, random: Random): { file: string; mend: () => void } | null {
  try {
    const all = (readdirSync(site.repository, { recursive: true }) as string[]).map((name) =>
      join(site.repository, name),
    );
    const inBackups = all.filter(
      (file) => /\/backups\/.*\.zst$/.test(file) && existsSync(join(file, '../backup.json')),
    );
    const file = random.pick(
      random.below(2) ? inBackups : all.filter((name) => /\/wal\/.*\/[0-9A-F]{24}\.zst$/.test(name)),
    );
    const offset = random.below(statSync(file).size);
    flip(file, offset);
    return { file, mend: () => existsSync(file) && flip(file, offset) };
  } catch {
    return null; // Expiry was quicker.
  }
}

export const FAULTS: Record<string, Fault> = {
  async 'kill -9 of the worker'(arena) {
    arena.serving.child.kill('SIGKILL');
    await arena.serving.ended;
    arena.serving = await arena.site.serve();
    return true;
  },
  "kill -9 of the worker's cluster process": async (arena) => signal(owners(arena), 'SIGKILL'),
  async 'kill -9 of the CLI'(_, command) {
    if (!command.current.child.kill('SIGKILL')) return false;
    await command.current.ended;
    command.current = command.again();
    return true;
  },
  async 'kill -9 of Temporal'(arena) {
    const struck = signal(
      arena.processes().filter(({ command }) => /^\S*temporal server/.test(command)),
      'SIGKILL',
    );
    await pollUntil(() =>
      arena.temporal.client.workflowService.describeNamespace({ namespace: 'default' }).catch(() => null),
    );
    return struck;
  },
  async 'kill -9 of wal-push or wal-fetch'(arena) {
    const agents = () => arena.processes().filter(({ command }) => command.includes('pgtide/agent.js'));
    return (await pollUntil(() => signal(agents(), 'SIGKILL'), { timeoutMs: 3000 })) ?? false;
  },
  'kill -9 of PostgreSQL': async (arena) =>
    signal(
      arena.processes().filter(({ command }) => /^(\S*\/postgres |postgres: )/.test(command)),
      'SIGKILL',
    ),
  async 'a worker frozen past its time-out'(arena) {
    const frozen = [{ pid: arena.serving.child.pid! }, ...owners(arena)];
    signal(frozen, 'SIGSTOP');
    const [rival] = await Promise.all([arena.startRival(), delay(HEARTBEAT_TIMEOUT_MS + 2500)]).finally(() =>
      signal(frozen, 'SIGCONT'),
    );
    await delay(1500);
    rival.child.kill('SIGTERM');
    await rival.ended;
    return true;
  },
  'a cancelled workflow': (arena) => endWorkflow(arena, 'cancel'),
  'a terminated workflow': (arena) => endWorkflow(arena, 'terminate'),
  async 'a full repository disk'({ site, hasOwnDisk }, _, random) {
    if (!hasOwnDisk) return false;
    const filler = join(site.repository, 'filler');
    spawnSync('dd', ['if=/dev/zero', `of=${filler}`, 'bs=4M']);
    await delay(500 + random.below(2500));
    rmSync(filler);
    return true;
  },
  async 'a repository that vanishes'({ site }, _, random) {
    const folder = join(site.repository, 'main');
    renameSync(folder, `${folder}.away`);
    await delay(300 + random.below(2500));
    if (existsSync(folder)) throw new Error('The vanished repository was made again.');
    renameSync(`${folder}.away`, folder);
    return true;
  },
  async 'a flipped bit'(arena, _, random) {
    const flipped = flipStoredBit(arena, random);
    await delay(1500);
    flipped?.mend();
    return flipped !== null;
  },
};
