import { spawn } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { clearSpool, lastFetched } from '../../src/archive/agent/install';
import { processStamp } from '../../src/system/lock';
import { asServerUser } from '../support/scratch';
import { waitFor } from '../support/wait';
import { nameOf, segment } from './support/segments';
import { Site } from './support/site';

const range = (from: number, to: number, timeline = 1) =>
  Array.from({ length: to - from + 1 }, (_, index) => nameOf(from + index, timeline));
const [first, second, third] = range(1, 3) as [string, string, string];

async function expectFetched(site: Site, name: string, env = {}): Promise<string> {
  const { code, bytes, stderr } = await site.fetch(name, env);
  expect([name, code, bytes?.equals(segment(name))]).toEqual([name, 0, true]);
  return stderr;
}

test('exits 1 only for a file that is proven absent', async () => {
  const site = new Site().install();
  await site.archive(first);
  const absent = { code: 1, stderr: '', bytes: null };
  for (const name of [second, '00000002.history']) expect(await site.fetch(name)).toEqual(absent);

  const text = (path: string) => fs.readFileSync(site.path('pgtide', path), 'utf8');
  const { place } = site.store.storage;
  const breakages: [string, (string | Buffer)?][] = [
    [site.path('pgtide')],
    [site.path('pgtide/wal-fetch'), text('wal-fetch').slice(0, 60)],
    [site.path('pgtide/agent.js')],
    [site.path('pgtide/agent.js'), ''],
    [site.path('pgtide/agent.js'), 'throw new Error("crash")'],
    [site.path('pgtide/agent.js'), 'process.kill(process.pid, "SIGTERM")'],
    [site.path('pgtide/settings.json')],
    [site.path('pgtide/settings.json'), text('settings.json').replace('7000', '7001')],
    [place],
    [join(place, site.store.path(''))],
    [site.object(first), fs.readFileSync(site.object(first)).subarray(0, 100)],
  ];
  for (const [path, content] of breakages) {
    fs.renameSync(path, join(site.root, 'away'));
    if (content !== undefined) fs.writeFileSync(path, content);
    expect({ path, ...(await site.fetch(first)) }).toEqual({
      path,
      code: 126,
      stderr: expect.stringMatching(/\w/),
      bytes: null,
    });
    fs.renameSync(join(site.root, 'away'), path);
  }
  await expectFetched(site, first);
  expect(await lastFetched(site.pgdata)).toBe(first);
});

test('rides out a passing storage error', async () => {
  const site = new Site().install().allowFaults();
  await site.archive(first);
  const FAULT = JSON.stringify({ root: site.object(first), action: 'fail', at: 1, note: join(site.root, 'struck') });
  expect(await expectFetched(site, first, { FAULT, PGTIDE_FETCH_RETRY_SECONDS: '' })).toMatch(/trying again.*EIO/);
});

test('turns to the mirror for what is damaged or was promised, and for nothing else', async () => {
  const mirror = new Site().install();
  await mirror.archive(first, second, nameOf(4));
  const site = new Site({ mirror: mirror.settings.repository, expected: [{ timeline: 1, from: 1, to: 3 }] }).install();
  await site.archive(first);
  fs.truncateSync(site.object(first), 100);
  for (const name of [first, second]) expect(await expectFetched(site, name)).toMatch(/from the second repository/);
  expect(await site.fetch(third)).toMatchObject({ code: 126, stderr: expect.stringMatching(/has gone since/) });
  expect((await site.fetch(nameOf(4))).code).toBe(1);
  fs.rmSync(site.settings.repository.place, { recursive: true });
  await expectFetched(site, nameOf(4));
  expect((await site.fetch(nameOf(5))).code).toBe(126);
});

describe('prefetching', () => {
  let site: Site;
  let postmaster: ReturnType<typeof spawn>;
  const ready = (names: string[]) => waitFor('the prefetch', () => String(site.prefetched()) === String(names));
  const ended = (pid: number) => waitFor('the prefetcher to end', () => !processStamp(pid), 20_000);

  beforeEach(() => {
    site = new Site();
    postmaster = spawn('cat', asServerUser);
    site.write('postmaster.pid', `${postmaster.pid}\n`);
    site.write('recovery.signal', '');
  });
  afterEach(async () => {
    postmaster.kill();
    await waitFor('the prefetcher to end', () => !site.prefetcher());
  });

  test("follows the plan's timelines within a bounded window, and hands over without Node", async () => {
    const expected = [
      { timeline: 1, from: 1, to: 3 },
      { timeline: 2, from: 4, to: 20 },
    ];
    await site.install({ expected }).archive(...range(1, 5), ...range(4, 20, 2));
    await expectFetched(site, first);
    await ready([second, third, ...range(4, 17, 2)]);
    fs.rmSync(site.path('pgtide/agent.js'));
    for (const name of [second, third, nameOf(4, 2)]) await expectFetched(site, name);
    await ready(range(5, 20, 2));
  });

  test('never remembers that a segment was absent or damaged', async () => {
    await site.install().archive(first, second, third, nameOf(5));
    fs.truncateSync(site.object(third), 100);
    await expectFetched(site, first);
    await ready([second, nameOf(5)]);
    expect((await site.fetch(third)).code).toBe(126);
    expect((await site.fetch(nameOf(4))).code).toBe(1);
    await site.archive(nameOf(4));
    await expectFetched(site, nameOf(4));
  });

  test.each([
    ['recovery ends', () => fs.rmSync(site.path('recovery.signal'))],
    ['the server is killed', () => postmaster.kill('SIGKILL')],
    ['the spool is cleared', () => clearSpool(site.pgdata)],
  ])('leaves no process and no segment when %s', async (_, end) => {
    await site.install().archive(first, second, third);
    await expectFetched(site, first);
    await ready([second, third]);
    const pid = site.prefetcher()!;
    await end();
    await ended(pid);
    expect(site.prefetched()).toEqual([]);
  });

  test('a prefetcher that is killed halfway through a segment hands over none of it, and is replaced', async () => {
    await site
      .install()
      .allowFaults()
      .archive(...range(1, 4));
    const note = join(site.root, 'struck');
    const FAULT = JSON.stringify({ root: site.spool.fetched, action: 'kill', at: 1, only: '^writeFile', note });
    await expectFetched(site, first, { FAULT });
    await waitFor('the kill', () => fs.existsSync(note) && !site.prefetcher());
    expect(site.prefetched()).toContainEqual(expect.stringMatching(/\.tmp$/));
    await expectFetched(site, second);
    await ready(range(3, 4));
  });
});
