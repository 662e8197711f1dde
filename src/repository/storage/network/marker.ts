import { StorageOutage } from '../errors';
import { MARKER } from '../storage';
import type { Driver } from './driver';

/** A request that has been under way for longer may hang, and is not joined. */
const JOINABLE_MS = 1000;

/** Looks for the marker, with one request for all the calls that need it at the same time. */
export class Marker {
  /** When an answer last showed that it is there; minus infinity if the last did not. */
  private seenAt = -Infinity;
  private asking?: { since: number; answer: Promise<Buffer | null> };

  constructor(private readonly driver: Driver) {}

  read(): Promise<Buffer | null> {
    if (this.asking && performance.now() - this.asking.since < JOINABLE_MS) return this.asking.answer;
    const answer = this.driver
      .get(MARKER)
      .finally(() => this.asking?.answer === answer && this.forget())
      .then((bytes) => {
        this.seenAt = bytes ? performance.now() : -Infinity;
        return bytes;
      });
    this.asking = { since: performance.now(), answer };
    return answer;
  }

  /** For whoever has just changed it: an answer that is on its way may be outdated. */
  forget(): void {
    this.asking = undefined;
  }

  /** Throws unless it has been seen since that moment, by `performance.now()`, or is there now. */
  async require(since = Infinity): Promise<void> {
    if (this.seenAt >= since || (await this.read())) return;
    const { place, whenMissing } = this.driver;
    throw new StorageOutage(
      `The repository ${place} is not there.`,
      `${whenMissing} Only "pgtide init" makes a repository.`,
    );
  }
}
