// The bookkeeping here is synchronous, so that it never queues behind reads from a slow repository.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { isSegmentName } from '../../postgres/lsn';
import { isRecovering } from '../../postgres/signal-files';
import { pollUntil } from '../../system/async';
import { processStamp } from '../../system/lock';
import { Pool } from '../../system/pool';
import { LAST_FETCHED, MAX_WINDOW, type Spool } from './layout';
import { isExpected, namesAfter } from './planned-segments';
import type { AgentSettings } from './settings';
import { prefetchTask, threadsFor } from './tasks';

const WINDOW_BYTES = 128 * 2 ** 20;
const TICK_MS = 20;
const IDLE_MS = 30_000;

function firstLine(path: string): string {
  try {
    return readFileSync(path, 'latin1').split('\n', 1)[0] ?? '';
  } catch {
    return '';
  }
}

/** Identifies the running process whose id the file begins with; null if there is none. */
function processIn(path: string): string | null {
  const pid = Number(firstLine(path));
  const stamp = Number.isInteger(pid) && pid > 0 && processStamp(pid);
  return stamp ? `${pid}.${stamp}` : null;
}

/** To the script, a later process with the same id looks like a prefetcher, so it would start no other. */
export function forgetDeadPrefetcher({ prefetcher }: Spool): void {
  const status = statSync(prefetcher, { throwIfNoEntry: false });
  if (status && (!processIn(prefetcher) || Date.now() - status.mtimeMs > 2 * IDLE_MS)) rmSync(prefetcher);
}

/** The segments just ahead of replay. Each is tried once: `wal-fetch` asks for itself about any that did not come. */
class Window {
  private readonly size: number;
  private readonly running = new Set<string>();
  private tried = new Set<string>();
  private names: string[] = [];
  /** Started once there is known to be more to fetch, which on a standby that has caught up is never. */
  private pool?: Pool;

  constructor(
    private readonly settings: AgentSettings,
    private readonly folder: string,
  ) {
    this.size = Math.max(Math.min(WINDOW_BYTES / settings.system.segmentSize, MAX_WINDOW), 1);
    if (!existsSync(folder)) mkdirSync(folder, { mode: 0o700 });
    this.removeUnless(isSegmentName);
  }

  moveAfter(name: string): void {
    this.names = namesAfter(this.settings, name, this.size);
    this.tried = new Set(this.names.filter((next) => this.tried.has(next)));
    this.removeUnless((file) => [...this.names, ...this.running].some((next) => file.startsWith(next)));
  }

  fill(): void {
    if (this.names.some((name) => isExpected(this.settings, name))) this.widen();
    for (const name of this.pool ? this.names : this.names.slice(0, 1)) {
      if (this.tried.has(name) || this.running.has(name) || this.running.size >= this.size) continue;
      this.tried.add(name);
      if (existsSync(join(this.folder, name))) this.widen();
      else this.fetch(name).catch(() => undefined);
    }
  }

  private async fetch(name: string): Promise<void> {
    const input = { settings: this.settings, name, folder: this.folder };
    const coming = join(this.folder, `${name}.coming`);
    this.running.add(name);
    try {
      writeFileSync(coming, '', { mode: 0o600 });
      if (await (this.pool ? this.pool.run(prefetchTask, input) : prefetchTask.run(input, []))) this.widen();
    } finally {
      this.running.delete(name);
      rmSync(coming, { force: true });
    }
  }

  private widen(): void {
    this.pool ??= new Pool(threadsFor(this.settings));
  }

  private removeUnless(keep: (file: string) => boolean): void {
    for (const file of readdirSync(this.folder)) if (!keep(file)) rmSync(join(this.folder, file), { force: true });
  }
}

/**
 * Runs in the background and keeps the next segments ready. It ends with the recovery or the server, when replay has
 * stood still for a while, or when the spool no longer names it.
 */
export async function prefetch(settings: AgentSettings, spool: Spool): Promise<void> {
  const server = processIn('postmaster.pid');
  let stopped = false;
  process.on('SIGTERM', () => (stopped = true));
  const wanted = (): boolean => !stopped && !!server && processIn('postmaster.pid') === server && isRecovering('.');
  const named = (): boolean => Number(firstLine(spool.prefetcher)) === process.pid;
  // The script learns the id only after starting the process.
  if (!(await pollUntil(named, { timeoutMs: 2000 }))) return;
  const window = new Window(settings, spool.fetched);
  let [position, movedAt] = ['', performance.now()];
  while (wanted() && performance.now() - movedAt < IDLE_MS) {
    if (!named()) return;
    const last = firstLine(LAST_FETCHED);
    if (last !== position && isSegmentName(last)) {
      [position, movedAt] = [last, performance.now()];
      utimesSync(spool.prefetcher, new Date(), new Date());
      window.moveAfter(last);
    }
    window.fill();
    await delay(TICK_MS);
  }
  if (!wanted()) rmSync(spool.fetched, { recursive: true, force: true, maxRetries: 5, retryDelay: 10 });
  rmSync(spool.prefetcher, { force: true });
}
