// npm run chaos -- [--seed 1] [--faults 100] [--minutes 30] [--sabotage stop-early|drop-wal]
import { parseArgs } from 'node:util';
import { runCampaign } from './campaign';
import { sabotaged } from './sabotage';

const { values: flags } = parseArgs({
  options: {
    seed: { type: 'string', default: '1' },
    faults: { type: 'string', default: '100' },
    minutes: { type: 'string', default: '30' },
    sabotage: { type: 'string' },
  },
});

const limits = { seed: Number(flags.seed), faults: Number(flags.faults), minutes: Number(flags.minutes) };
const play = () => runCampaign(limits, console.error);

(flags.sabotage ? sabotaged(flags.sabotage, play) : play()).then(
  (outcome) => {
    console.log(JSON.stringify({ seed: limits.seed, ...outcome }, null, 2));
    process.exit(0);
  },
  (error) => {
    console.error(`Seed ${limits.seed} broke a promise.`, error);
    process.exit(1);
  },
);
