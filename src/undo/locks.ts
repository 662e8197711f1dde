import { setTimeout as delay } from 'node:timers/promises';
import { hasCode, PgtideError } from '../errors';
import type { Connection } from '../postgres/connection';
import type { JobControl } from '../system/job-control';
import { printable } from '../text/format';
import type { Lock } from './plan';

const GIVE_UP_AFTER_MS = 120_000;

export function isLockFailure(error: unknown): boolean {
  return hasCode(error, '55P03', '40P01');
}

/**
 * Takes the locks within a transaction, and runs `work`. A wait holds up the application too, so each is short, and after
 * one all is let go and tried again. The table that was not to be had goes first then, which soon finds the application's order.
 */
export async function withLocks<T>(
  session: Connection,
  locks: Lock[],
  job: JobControl,
  work: () => Promise<T>,
): Promise<T> {
  const began = Date.now();
  await session.rows('SAVEPOINT unlocked');
  for (let [order, pause] = [locks, 50]; ; pause = Math.min(pause * 2, 5000)) {
    let wanted: Lock | undefined;
    try {
      for (wanted of order) await session.rows(wanted.sql);
      wanted = undefined;
      return await work();
    } catch (error) {
      if (!isLockFailure(error)) throw error;
    }
    await session.rows('ROLLBACK TO SAVEPOINT unlocked');
    const what = wanted ? printable(wanted.table) : 'an object that is to be changed';
    if (Date.now() - began > GIVE_UP_AFTER_MS) {
      const hint = 'Look in pg_stat_activity for a long transaction, end it, and run the command again.';
      throw new PgtideError(
        'busy',
        `Another session has kept its lock on ${what} for two minutes. Nothing was changed.`,
        hint,
      );
    }
    job.progress({ doing: `Waiting for a lock on ${what}` });
    order = wanted ? [wanted, ...order.filter((lock) => lock !== wanted)] : order;
    await delay(pause, undefined, { signal: job.signal });
  }
}
