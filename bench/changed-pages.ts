// Work that should cost what changed. It runs on pgbench's tables, with data checksums, once for each size.
import { join } from 'node:path';
import { waitFor } from '../test/support/postgres';
import { backup, type Case, peerBackup, type Sample } from './cases';
import { sh, type Stage, timed } from './stage';
import { bytesRead } from './usage';

const SUM = 'select sum(abalance)::int from pgbench_accounts where aid = any($1)';

/** Gives the rows. */
async function update({ site }: Stage): Promise<number[]> {
  const rows = await site.server.query(
    `update pgbench_accounts set abalance = abalance + 1 where aid = any(array(
       select 1 + (random() * ((select max(aid) from pgbench_accounts) - 1))::int from generate_series(1, 2000))) returning aid`,
  );
  await site.archive();
  await site.server.query('checkpoint');
  return rows.map(({ aid }) => aid);
}

const INCREMENTAL = {
  pgtide: (stage: Stage) => backup(stage, '--incremental'),
  peer: (stage: Stage) => peerBackup(stage, '--type=incr', '--repo1-block'),
};
type Tool = keyof typeof INCREMENTAL;

/** The other tool's turn leaves a hole in this one's archive, so each turn begins with a backup that is not timed. */
async function takeTurn(stage: Stage, tool: Tool): Promise<void> {
  await stage.archiveTo(tool);
  await INCREMENTAL[tool](stage);
}

async function incremental(stage: Stage, tool: Tool, cold: boolean): Promise<Sample> {
  await takeTurn(stage, tool);
  await update(stage);
  if (cold) await stage.emptyCache();
  return INCREMENTAL[tool](stage);
}

const RECOVER: Record<Tool, (stage: Stage, mark: string) => Promise<unknown>> = {
  pgtide: ({ site }, mark) => site.ok('restore', '--name', mark, '--rewind', '--yes'),
  async peer(stage, mark) {
    const { server } = stage.site;
    await server.stop();
    await stage.peer(
      'restore',
      '--delta',
      '--type=name',
      `--target=${mark}`,
      '--target-action=promote',
      '--target-timeline=current',
    );
    await sh(join(server.bin, 'pg_ctl'), 'start', '-W', '-D', server.pgdata, '-l', stage.path('peer.log'));
  },
};

async function rewind(stage: Stage, tool: Tool, cold: boolean): Promise<Sample> {
  const { site } = stage;
  const mark = `mark${Date.now()}`;
  await takeTurn(stage, tool);
  await site.server.query(`select pg_create_restore_point('${mark}')`);
  const rows = await update(stage);
  const expected = (await site.server.value(SUM, [rows])) - rows.length;
  if (cold) await stage.emptyCache();
  const read = bytesRead(stage);
  const seconds = await timed(async () => {
    await RECOVER[tool](stage, mark);
    await waitFor('the server to take writes', () => site.server.query('select txid_current()'), 600_000);
  });
  const sample: Sample = [seconds, undefined, tool === 'pgtide' ? bytesRead(stage) - read : undefined];
  if ((await site.server.value(SUM, [rows])) !== expected) throw new Error('The updates are still there.');
  if (tool === 'pgtide') await site.ok('accept');
  return sample;
}

function both(title: string, measure: typeof rewind, cold: boolean): Case {
  return {
    title: `${title}${cold ? ', cold cache' : ''}`,
    tools: { pgtide: (stage) => measure(stage, 'pgtide', cold), pgBackRest: (stage) => measure(stage, 'peer', cold) },
  };
}

export async function firstBackups(stage: Stage): Promise<void> {
  await stage.archiveTo('both');
  await stage.peer('backup', '--type=full', '--repo1-block');
  await stage.site.ok('backup', '--full');
}

export const SIZED_CASES: Record<string, Case> = {
  tracked: both('Incremental after 2,000 scattered updates', incremental, false),
  'tracked-cold': both('Incremental after 2,000 scattered updates', incremental, true),
  rewind: both('Taking 2,000 scattered updates back in place, until writable', rewind, false),
  'rewind-cold': both('Taking 2,000 scattered updates back in place, until writable', rewind, true),
};
