// What pgtide's own processes take of the machine.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import type { Stage } from './stage';

function family(pid: number): number[] {
  const children = readdirSync(`/proc/${pid}/task`).flatMap((task) =>
    readFileSync(`/proc/${pid}/task/${task}/children`, 'latin1').split(' '),
  );
  const owners = children.filter(
    (child) => child && readFileSync(`/proc/${child}/comm`, 'latin1').startsWith('pgtide'),
  );
  return [pid, ...owners.map(Number)];
}

function peakOf(pid: number): number {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1]) * 1024;
}

/** Since the last call: of `serve` and the process that does the cluster's work, without Temporal's own server. */
export function peakMemory({ serving }: Pick<Stage, 'serving'>): number {
  const peak = (pid: number) => {
    const bytes = peakOf(pid);
    writeFileSync(`/proc/${pid}/clear_refs`, '5');
    return bytes;
  };
  return family(serving.child.pid!).reduce((sum, pid) => sum + peak(pid), 0);
}

/** The share of one core, over two of the monitor's rounds, once start-up is over. */
export async function idleLoad({ serving }: Pick<Stage, 'serving'>): Promise<number> {
  const ticks = (pid: number) =>
    readFileSync(`/proc/${pid}/stat`, 'latin1').replace(/.*\) /, '').split(' ').slice(11, 13).map(Number);
  const seconds = () =>
    family(serving.child.pid!)
      .flatMap(ticks)
      .reduce((a, b) => a + b) / 100;
  await delay(30_000);
  const before = seconds();
  await delay(120_000);
  return (seconds() - before) / 120;
}

/** All that those processes have read so far: data files, WAL and the repository, from the disk or its cache. */
export function bytesRead({ serving }: Pick<Stage, 'serving'>): number {
  const read = (pid: number) => Number(/rchar: (\d+)/.exec(readFileSync(`/proc/${pid}/io`, 'latin1'))?.[1]);
  return family(serving.child.pid!).reduce((sum, pid) => sum + read(pid), 0);
}

/** The peak so far of a command and the process that does its work; 0 once it has ended. */
export function memoryOfFamily(pid: number): number {
  try {
    return family(pid).reduce((sum, member) => sum + peakOf(member), 0) || 0;
  } catch {
    return 0;
  }
}

/** What they take now. Pages that they share, such as Node's own code, count once. */
export function memoryNow({ serving }: Pick<Stage, 'serving'>): number {
  const share = (pid: number) => Number(/Pss:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'latin1'))?.[1]);
  return family(serving.child.pid!).reduce((sum, pid) => sum + share(pid) * 1024, 0);
}
