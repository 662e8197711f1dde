import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { hasCode } from '../errors';
import { namesIn } from './files';

export interface Lock {
  release: () => Promise<void>;
}

/** Tells a process from a later one with the same id; null if it is gone. Without `/proc`, only the id counts. */
export function processStamp(pid: number): string | null {
  try {
    process.kill(pid, 0);
  } catch (error) {
    if (!hasCode(error, 'EPERM')) return null;
  }
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    const boot = readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').slice(0, 8);
    return fields[0] === 'Z' ? null : `${boot}-${fields[19]}`;
  } catch {
    return 'unknown';
  }
}

async function liveClaims(folder: string): Promise<{ name: string; pid: number }[]> {
  const live = [];
  for (const name of await namesIn(folder)) {
    const [, pid, stamp] = /^(\d+)\.([\w-]+)\.[0-9a-f]{8}$/.exec(name) ?? [];
    if (pid === undefined) continue;
    if (processStamp(Number(pid)) === stamp) live.push({ name, pid: Number(pid) });
    else await rm(join(folder, name), { force: true }).catch(() => undefined);
  }
  return live;
}

/** The id of the process that holds the lock, if any does. */
export async function lockHolder(folder: string): Promise<number | null> {
  return (await liveClaims(folder))[0]?.pid ?? null;
}

/**
 * A lock among the processes of one host, which dies with its holder. Each contender writes a claim and then looks for
 * others, so two can both lose but never both win.
 */
export async function tryLock(folder: string): Promise<Lock | null> {
  await mkdir(folder, { recursive: true, mode: 0o700 });
  const claim = `${process.pid}.${processStamp(process.pid)}.${randomBytes(4).toString('hex')}`;
  const release = (): Promise<void> => rm(join(folder, claim), { force: true });
  await writeFile(join(folder, claim), '', { mode: 0o600 });
  if ((await liveClaims(folder)).every(({ name }) => name === claim)) return { release };
  await release();
  return null;
}
