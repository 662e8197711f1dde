// npm run bench -- [--scale 10] [--rounds 3] [--sizes 1,10] [--only CASE,...] [--small-files N]
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { table } from '../src/cli/terminal';
import { formatBytes } from '../src/text/format';
import { startBucket } from './bucket';
import { BUCKET_CASES, type Case, CASES, type Sample } from './cases';
import { firstBackups, SIZED_CASES } from './changed-pages';
import { manyClusters } from './many-clusters';
import { countRequests } from './requests';
import { bytesIn, Stage } from './stage';
import { idleLoad, peakMemory } from './usage';

const ALL = { ...CASES, ...BUCKET_CASES, ...SIZED_CASES };

const { values: flags } = parseArgs({
  options: {
    scale: { type: 'string', default: '10' },
    sizes: { type: 'string', default: '1,10' },
    rounds: { type: 'string', default: '3' },
    only: {
      type: 'string',
      default: Object.keys(ALL)
        .filter((name) => !ALL[name]!.optional)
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
    read: median(all.map(([, , read = 0]) => read)),
  }));
  const [ours] = medians;
  return table(
    medians.map(({ tool, all, seconds, bytes, read }, index) => [
      `  ${tool}`,
      `${seconds.toFixed(2)} s`,
      bytes ? formatBytes(bytes) : read ? `${formatBytes(read)} read` : '',
      index > 0
        ? `${ours!.tool}: ${(ours!.seconds / seconds).toFixed(2)}x the time${bytes ? `, ${(ours!.bytes / bytes).toFixed(2)}x the size` : ''}`
        : '',
      `(${all})`,
    ]),
  );
}

const chosen = flags.only.split(',');

/** Runs the chosen ones among `cases` on a cluster of their own. Gives pgtide's time for each. */
async function onStage(
  cases: Record<string, Case>,
  initdb: string[],
  load: (stage: Stage) => Promise<void>,
  begin?: (stage: Stage) => Promise<void>,
): Promise<Map<string, number>> {
  const times = new Map<string, number>();
  const stage = await Stage.create(initdb);
  const interrupted = () => void stage.site.destroy().then(() => process.exit(130));
  process.once('SIGINT', interrupted);
  try {
    await load(stage);
    await stage.setUp();
    const { server } = stage.site;
    const size = formatBytes(bytesIn(`${server.pgdata}/base`));
    console.log(
      `${size} in PostgreSQL ${server.major}; ${stage.peerVersion}; Node ${process.versions.node}; ${availableParallelism()} cores`,
    );
    if (chosen.includes('idle') && cases === CASES)
      console.log(`Idle serve: ${((await idleLoad(stage)) * 100).toFixed(2)}% of a core`);
    // Taking turns leaves gaps in the archive, which the monitor would bridge with backups of its own.
    await stage.site.reconfigure({}, { monitor: { every: '1h' } });
    await begin?.(stage);
    for (const [name, { title, prepare, tools, memory, finish }] of Object.entries(cases)) {
      if (!chosen.includes(name)) continue;
      await prepare?.(stage);
      const samples = new Map(Object.keys(tools).map((tool): [string, Sample[]] => [tool, []]));
      for (let round = 0; round < Number(flags.rounds); round++) {
        for (const [tool, measure] of Object.entries(tools)) samples.get(tool)!.push(await measure(stage));
      }
      console.log(
        [title, ...describe(samples), `  peak memory    ${formatBytes(memory?.() ?? peakMemory(stage))}`].join('\n'),
      );
      await finish?.(stage);
      times.set(title, median([...samples.values()][0]!.map(([seconds]) => seconds)));
    }
    return times;
  } finally {
    process.off('SIGINT', interrupted);
    await stage.site.destroy();
  }
}

async function main(): Promise<void> {
  const unknown = chosen.find((name) => !['idle', 'many', 'requests'].includes(name) && !ALL[name]);
  if (unknown)
    throw new Error(`There is no case "${unknown}". There are: ${Object.keys(ALL).join(', ')}, idle, many, requests.`);
  if (chosen.includes('many')) await manyClusters();
  if (chosen.some((name) => CASES[name] ?? name === 'idle')) {
    console.error(`Loading the shop at scale ${flags.scale}.`);
    await onStage(CASES, [], (stage) => stage.load(Number(flags.scale), Number(flags['small-files'])));
  }
  if (chosen.includes('requests')) await countRequests();
  if (chosen.some((name) => BUCKET_CASES[name])) {
    const bucket = await startBucket();
    const load = (stage: Stage): Promise<void> => Object.assign(stage, { bucket }).load(Number(flags.scale), 0);
    await onStage(BUCKET_CASES, [], load).finally(bucket.stop);
  }
  const sizes = chosen.some((name) => SIZED_CASES[name]) ? flags.sizes.split(',').map(Number) : [];
  let smallest: Map<string, number> | undefined;
  for (const size of sizes) {
    console.error(`Loading ${size} GB of pgbench's tables.`);
    const times = await onStage(SIZED_CASES, ['--data-checksums'], (stage) => stage.loadAccounts(size), firstBackups);
    for (const [title, seconds] of smallest ?? [])
      console.log(`${title}: ${(times.get(title)! / seconds).toFixed(2)}x pgtide's own time at ${sizes[0]} GB`);
    smallest ??= times;
  }
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
