import { obtainable, testIfTool } from '../support/tools';
import { LIBFAKETIME } from './clock';
import { runDifferential } from './differential';
import { TARGET_KINDS } from './targets';
import { DECK, STEP_KINDS } from './workload';

/** In these, the asynchronous commits cross a segment before the clock is stepped, which would hide a fault there. */
const SEEDS: Record<number, number> = { 9.6: 34, 19: 21 };
const LIMIT_MS = 600_000;

for (const major of obtainable([9.6, 19])) {
  testIfTool(LIBFAKETIME)(
    `after a random workload, pgtide recovers what stock PostgreSQL ${major} recovers`,
    async () => {
      const options = { major, seed: SEEDS[major]!, steps: DECK.length, targets: 12 };
      const lines = [JSON.stringify(options)];
      // Ends the run, and so cleans up, before jest gives up on it.
      const signal = AbortSignal.timeout(LIMIT_MS - 60_000);
      const summary = await runDifferential({ ...options, signal }, (line) => lines.push(line)).catch((error) => {
        throw new Error(`${error.message}\n${lines.join('\n')}`, { cause: error });
      });
      if (summary.differences.length > 0) {
        throw new Error(`${JSON.stringify(summary.differences, null, 2)}\n${lines.join('\n')}`);
      }
      expect(Object.keys(summary.steps).sort()).toEqual(STEP_KINDS.toSorted());
      expect(Object.keys(summary.targets)).toEqual(expect.arrayContaining([...TARGET_KINDS]));
      expect(summary.rows).toBeGreaterThan(1000);
    },
    LIMIT_MS,
  );
}
