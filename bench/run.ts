// npm run bench -- [--scale 10] [--rounds 3] [--only full,restore,incremental,drain,recovery,undo,encrypted,year,rescue,idle] [--small-files N]
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { table } from '../src/cli/terminal';
import { formatBytes } from '../src/text/format';
import { CASES, type Sample } from './cases';
import { bytesIn, Stage } from './stage';
import { idleLoad, peakMemory } from './usage';

const { values: flags } = parseArgs({
  options: {
    scale: { type: 'string', default: '10' },
    rounds: { type: 'string', default: '3' },
    only: {
      type: 'string',
      default: Object.keys(CASES)
        .filter((name) => !CASES[name]!.optional)
        .join(','),
    },
    'small-files': { type: 'string', default: '0' },
  },
});

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

function describe(samples: Map<string, Sample[]>): string[] {
  const medians = [...samples].map(([tool, all]) => ({
    tool,
    all: all.map(([seconds]) => seconds.toFixed(2)).join(' '),
    seconds: median(all.map(([seconds]) => seconds)),
    bytes: median(all.map(([, bytes = 0]) => bytes)),
  }));
  const [ours] = medians;
  return table(
    medians.map(({ tool, all, seconds, bytes }, index) => [
      `  ${tool}`,
      `${seconds.toFixed(2)} s`,
      bytes ? formatBytes(bytes) : '',
      index > 0
        ? `${ours!.tool}: ${(ours!.seconds / seconds).toFixed(2)}x the time${bytes ? `, ${(ours!.bytes / bytes).toFixed(2)}x the size` : ''}`
        : '',
      `(${all})`,
    ]),
  );
}

async function main(): Promise<void> {
  const chosen = flags.only.split(',');
  const unknown = chosen.find((name) => name !== 'idle' && !CASES[name]);
  if (unknown) throw new Error(`There is no case "${unknown}". There are: ${Object.keys(CASES).join(', ')}, idle.`);
  const stage = await Stage.create();
  process.once('SIGINT', () => void stage.site.destroy().then(() => process.exit(130)));
  try {
    console.error(`Loading the shop at scale ${flags.scale}.`);
    await stage.load(Number(flags.scale), Number(flags['small-files']));
    await stage.setUp();
    const { server } = stage.site;
    const size = formatBytes(bytesIn(`${server.pgdata}/base`));
    console.log(
      `${size} in PostgreSQL ${server.major}; ${stage.peerVersion}; Node ${process.versions.node}; ${availableParallelism()} cores`,
    );
    if (chosen.includes('idle')) console.log(`Idle serve: ${((await idleLoad(stage)) * 100).toFixed(2)}% of a core`);
    // Taking turns leaves gaps in the archive, which the monitor would bridge with backups of its own.
    await stage.site.reconfigure({}, { monitor: { every: '1h' } });
    for (const [name, { title, prepare, tools }] of Object.entries(CASES)) {
      if (!chosen.includes(name)) continue;
      await prepare?.(stage);
      const samples = new Map(Object.keys(tools).map((tool): [string, Sample[]] => [tool, []]));
      for (let round = 0; round < Number(flags.rounds); round++) {
        for (const [tool, measure] of Object.entries(tools)) samples.get(tool)!.push(await measure(stage));
      }
      console.log([title, ...describe(samples), `  peak memory    ${formatBytes(peakMemory(stage))}`].join('\n'));
    }
  } finally {
    await stage.site.destroy();
  }
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
