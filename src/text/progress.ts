import { formatBytes, formatDuration } from './format';

/** Turns a step's reports into a line with bytes, rate and time left. The rate is that since the work last changed. */
export class ProgressMeter {
  private since = { doing: '', at: 0, bytes: 0 };

  describe(
    { doing, doneBytes, totalBytes }: { doing: string; doneBytes?: number; totalBytes?: number },
    at = Date.now(),
  ): string {
    if (doing !== this.since.doing || (doneBytes ?? 0) < this.since.bytes)
      this.since = { doing, at, bytes: doneBytes ?? 0 };
    if (doneBytes === undefined || !totalBytes) return doing;
    const amount = `${doing}: ${formatBytes(doneBytes)} of ${formatBytes(totalBytes)}`;
    const rate = (doneBytes - this.since.bytes) / (at - this.since.at);
    if (!(rate > 0) || rate === Infinity) return amount;
    return `${amount}, ${formatBytes(rate * 1000)}/s, ${formatDuration(Math.max(totalBytes - doneBytes, 0) / rate)} left`;
  }
}
