import { runCampaign } from './campaign';

const LIMIT_MS = 420_000;

test(
  'a short crash campaign loses no commit and leaves nothing behind',
  async () => {
    const lines: string[] = [];
    const outcome = await runCampaign({ seed: 7, faults: 6, minutes: 1 }, (line) => lines.push(line)).catch((error) => {
      throw new Error(`${error.message}\n${lines.join('\n')}`);
    });
    expect(Object.keys(outcome.faults).length).toBeGreaterThan(0);
    expect(outcome.commits).toBeGreaterThan(100);
  },
  LIMIT_MS,
);
