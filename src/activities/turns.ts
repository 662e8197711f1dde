import { pollUntil } from '../system/async';
import type { JobControl } from '../system/job-control';

/** A workflow that was terminated sends no next step. */
const BETWEEN_STEPS_MS = 60_000;

/** Lets only so many backups run at a time, in the order in which they asked. */
export class Turns {
  private readonly waiting: string[] = [];
  /** When each turn lapses. */
  private readonly held = new Map<string, number>();

  async take(id: string, limit: number, job: JobControl): Promise<void> {
    this.held.delete(id);
    this.waiting.push(id);
    const isDue = (): boolean => {
      for (const [other, until] of this.held) if (until < Date.now()) this.held.delete(other);
      const place = this.waiting.indexOf(id);
      if (place >= limit - this.held.size) {
        job.progress({ doing: 'Waiting for the backups of other clusters' });
        return false;
      }
      this.waiting.splice(place, 1);
      this.held.set(id, Infinity);
      return true;
    };
    await pollUntil(isDue, { signal: job.signal }).catch((error: unknown) => {
      this.waiting.splice(this.waiting.indexOf(id), 1);
      throw error;
    });
  }

  /** Runs a step of a backup that may have a turn. The turn ends with a failure, or with the last step. */
  async during<T>(id: string, isLast: boolean, step: () => Promise<T>): Promise<T> {
    if (!this.held.has(id)) return step();
    this.held.set(id, Infinity);
    let until = 0;
    try {
      const output = await step();
      if (!isLast) until = Date.now() + BETWEEN_STEPS_MS;
      return output;
    } finally {
      this.held.set(id, until);
    }
  }
}
