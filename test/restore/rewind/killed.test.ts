// REWIND_KILLS=all kills at every point, in place of a few.
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { loadConfig, selectCluster } from '../../../src/config/load';
import { Owner } from '../../../src/owner/owner';
import { Random } from '../../chaos/random';
import { type Site, startSite } from '../../support/pgtide';
import { testIfTool } from '../../support/postgres';
import { filesOf, Workload } from './workload';

const STEPS = [
  'stopServer',
  'setDataAside',
  'restoreData',
  'clearWal',
  'copyWalBack',
  'configureRecovery',
  'lockOut',
  'placeControlFile',
] as const;
const STRIDE = process.env.REWIND_KILLS === 'all' ? 1 : 17;

let site: Site;
let owner: Owner;
let old: object;
let kept: number[];
const files = () => filesOf(site.server.pgdata, () => true);

beforeAll(async () => {
  // strace counts for each thread, so one thread makes all the calls.
  process.env.UV_THREADPOOL_SIZE = '1';
  site = await startSite({ settings: { autovacuum: 'off' } });
  const workload = new Workload(site, new Random(7));
  await workload.setUp();
  await site.write();
  await site.ok('backup');
  kept = await site.rows();
  await site.server.query(`select pg_create_restore_point('before')`);
  await site.write();
  await workload.run(25);
  await site.server.stop();
  old = files();
  owner = new Owner(selectCluster(loadConfig(site.config)));
});
afterAll(async () => {
  await owner?.close();
  await site?.destroy();
});

/** Kills the process that does the work as it is about to sync for the nth time. False if it never got that far. */
async function killedAt(sync: number, work: () => Promise<unknown>): Promise<boolean> {
  const { pid } = await owner.start();
  await owner.call('pendingRecovery', { decision: 'rollback' });
  const threads = readdirSync(`/proc/${pid}/task`).flatMap((thread) => ['-p', thread]);
  const strace = spawn('strace', [
    '-o',
    '/dev/null',
    '-e',
    'trace=fsync',
    '-e',
    `inject=fsync:signal=KILL:when=${sync}`,
    ...threads,
  ]);
  const ended = once(strace, 'close');
  let said = '';
  while (said.split('attached').length <= threads.length / 2) said += String(await once(strace.stderr, 'data'));
  try {
    return await work().then(() => false);
  } catch (error) {
    expect(String(error)).toContain('SIGKILL');
    return true;
  } finally {
    strace.kill();
    await ended;
  }
}

async function begin(): Promise<string> {
  const id = `0000000a-${randomBytes(4).toString('hex')}`;
  await owner.call('beginRecovery', {
    id,
    request: { target: { kind: 'name', name: 'before' }, rewind: true, skipRehearsal: true },
  });
  return id;
}

async function run(id: string): Promise<void> {
  for (const step of STEPS) await owner.call(step, { id });
}

async function expectOldData(id: string): Promise<void> {
  await owner.call('rollBack', { id });
  expect(files()).toEqual(old);
  await owner.call('freeOldData', { id });
  expect(readdirSync(site.server.pgdata).filter((name) => name.startsWith('pgtide-aside'))).toEqual([]);
}

function expectWholeOrUnstartable(): void {
  const has = (path: string) => existsSync(join(site.server.pgdata, path));
  if (has('global/pg_control') && !has('recovery.signal')) expect(files()).toEqual(old);
}

testIfTool('strace')(
  'wherever a rewind and then its rollback are killed, the old data comes back, byte for byte',
  async () => {
    let kills = 0;
    for (let [sync, isKilled] = [3, true]; isKilled; sync += STRIDE) {
      const id = await begin();
      isKilled = await killedAt(sync, () => run(id));
      expectWholeOrUnstartable();
      // Every other one is carried on first, which must not lose what was saved.
      if (kills++ % 2 === 1) await run(id);
      await killedAt(1 + ((sync * 7) % 45), () => owner.call('rollBack', { id }));
      expectWholeOrUnstartable();
      await expectOldData(id);
    }
    expect(kills).toBeGreaterThan(3);
  },
  STRIDE === 1 ? 3_600_000 : 300_000,
);

test('a recovery that takes the place of an unfinished rewind reaches its target, and one rollback undoes both', async () => {
  await run(await begin());
  await site.ok('restore', '--name', 'before', '--yes');
  expect(await site.rows()).toEqual(kept);
  await site.ok('rollback');
  expect(files()).toEqual(old);
});

testIfTool('strace')('a plain restore gets past a rollback that was killed while it needed the backup', async () => {
  const id = await begin();
  await run(id);
  for (let sync = 1; existsSync(join(site.server.pgdata, 'global/pg_control')); sync++)
    expect(await killedAt(sync, () => owner.call('rollBack', { id }))).toBe(true);
  await site.ok('restore', '--name', 'before', '--yes');
  expect(await site.rows()).toEqual(kept);
});
