// npm run differential -- [--major 18] [--seed 1] [--steps 108] [--targets 24]
import { parseArgs } from 'node:util';
import { runDifferential } from './differential';
import { DECK } from './workload';

const { values: flags } = parseArgs({
  options: {
    major: { type: 'string', default: '18' },
    seed: { type: 'string', default: '1' },
    steps: { type: 'string', default: `${3 * DECK.length}` },
    targets: { type: 'string', default: '24' },
  },
});

const options = {
  major: Number(flags.major),
  seed: Number(flags.seed),
  steps: Number(flags.steps),
  targets: Number(flags.targets),
};
const asFlags = Object.entries(options).map(([name, value]) => `--${name} ${value}`);
if (!Object.values(options).every((value) => value >= 0)) {
  console.error(`Each flag takes a number: ${asFlags.join(' ')}`);
  process.exit(2);
}
const again = `To run it again: npm run differential -- ${asFlags.join(' ')}`;

const interrupt = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => interrupt.abort());

const began = Date.now();
const seconds = () => Math.round((Date.now() - began) / 1000);
runDifferential({ ...options, signal: interrupt.signal }, (line) => console.error(`[${seconds()} s] ${line}`)).then(
  (summary) => {
    console.log(JSON.stringify({ ...options, seconds: seconds(), ...summary }, null, 2));
    if (summary.differences.length > 0) console.error(`pgtide and stock PostgreSQL differ. ${again}`);
    process.exit(summary.differences.length > 0 ? 1 : 0);
  },
  (error) => {
    console.error(`The run failed. ${again}\n`, error);
    process.exit(1);
  },
);
