import { setTimeout as delay } from 'node:timers/promises';

/**
 * Polls until `probe` gives something truthy; null once `timeoutMs` has passed.
 * The pause grows with the time spent, so a short wait ends promptly and a long one costs little.
 */
export async function pollUntil<T>(
  probe: () => Promise<T | null | undefined | false> | T | null | undefined | false,
  { timeoutMs = Infinity, signal }: { timeoutMs?: number; signal?: AbortSignal } = {},
): Promise<T | null> {
  const started = performance.now();
  for (;;) {
    signal?.throwIfAborted();
    const found = await probe();
    if (found) return found;
    const spent = performance.now() - started;
    if (spent >= timeoutMs) return null;
    await delay(Math.min(Math.max(spent / 40, 8), 1000), undefined, { signal });
  }
}

/** Maps with at most `limit` calls in flight. After a failure it starts no more, and throws once the rest have ended. */
export async function mapLimited<T, R>(
  items: readonly T[],
  limit: number,
  work: (item: T, index: number) => Promise<R>,
): Promise<R[]> {
  const results = new Array<R>(items.length);
  const failures: unknown[] = [];
  let next = 0;
  const lane = async (): Promise<void> => {
    while (next < items.length && failures.length === 0) {
      const index = next++;
      try {
        results[index] = await work(items[index] as T, index);
      } catch (error) {
        failures.push(error);
      }
    }
  };
  await Promise.all(Array.from({ length: Math.min(limit, items.length) }, lane));
  if (failures.length > 0) throw failures[0];
  return results;
}

export function chunks<T>(items: T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, row) => items.slice(row * size, (row + 1) * size));
}

/** Gives a function that starts each piece of work only once the one before has ended, well or badly. */
export function oneAtATime(): <T>(work: () => Promise<T>) => Promise<T> {
  let last: Promise<unknown> = Promise.resolve();
  return <T>(work: () => Promise<T>) => (last = last.then(work, work));
}

export function succeeds(work: Promise<unknown>): Promise<boolean> {
  return work.then(() => true).catch(() => false);
}

/** As `Promise.all`, but of several failures it throws the one that is listed first, not the quickest. */
export async function allInOrder<T extends unknown[]>(work: [...{ [At in keyof T]: Promise<T[At]> }]): Promise<T> {
  const outcomes = await Promise.allSettled(work as Promise<unknown>[]);
  return outcomes.map((outcome) => {
    if (outcome.status === 'rejected') throw outcome.reason;
    return outcome.value;
  }) as T;
}
