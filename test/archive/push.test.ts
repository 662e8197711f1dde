import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { lastPushError } from '../../src/archive/agent/install';
import { pushFile } from '../../src/archive/push';
import { getWal, listWal } from '../../src/repository/wal';
import { durability, parseTrace, straceArguments } from '../support/strace';
import { testIfTool } from '../support/tools';
import { nameOf, segment } from './support/segments';
import { Site } from './support/site';

const names = [1, 2, 3, 4, 5].map((number) => nameOf(number));
const [first, second, third] = names as [string, string, string];

function withBacklog(): Site {
  const site = new Site().install();
  names.forEach((name) => site.finish(name));
  return site;
}

describe('archiving ahead', () => {
  test('stores the finished segments, and answers for them without Node', async () => {
    const site = withBacklog();
    site.write(`pg_wal/${nameOf(6)}`, segment(nameOf(6)));
    expect(await site.push(first)).toEqual({ code: 0, stderr: '' });
    expect((await listWal(site.store)).map(({ name }) => name)).toEqual(names);
    fs.rmSync(site.path('pgtide/agent.js'));
    for (const name of names.slice(1))
      expect([(await site.push(name)).code, await site.holds(name)]).toEqual([0, true]);
    expect((await site.push(nameOf(6))).code).toBe(1);
  });

  test('a receipt holds neither for other bytes nor for another repository', async () => {
    const site = withBacklog();
    await site.push(first);
    site.finish(second, segment(second, 'newer'));
    site.finish(third, segment(third, 'older'));
    fs.utimesSync(site.path('pg_wal', third), 1e9, 1e9);
    for (const name of [second, third]) expect((await site.push(name)).stderr).toMatch(/different content/);
    site.install({ repository: { place: join(site.root, 'other') } });
    expect([(await site.push(nameOf(4))).code, await site.holds(nameOf(4))]).toEqual([0, true]);
    site.install({ push: false });
    expect(await site.push(nameOf(5))).toEqual({ code: 1, stderr: expect.stringMatching(/is a copy/) });
  });

  test('a bad segment in the backlog fails in its own turn', async () => {
    const site = withBacklog();
    site.finish(second, segment(second).subarray(0, 9000));
    expect((await site.push(first)).code).toBe(0);
    expect(await site.push(second)).toEqual({ code: 1, stderr: expect.stringMatching(/it has 9000 bytes/) });
  });

  test.each(['the same', 'other'])('does not run ahead of a server that stored %s bytes', async (kind) => {
    const salt = kind === 'other' ? kind : '';
    const site = withBacklog();
    await site.archive(first);
    site.finish(first, segment(first, salt));
    expect((await site.push(first)).code).toBe(salt ? 1 : 0);
    expect(await listWal(site.store)).toHaveLength(1);
  });
});

test('a vanished repository is not made again, and the failure is kept until a success', async () => {
  const site = withBacklog();
  const { place } = site.settings.repository;
  for (const folder of [place, site.store.storage.place, join(site.store.storage.place, site.store.path(''))]) {
    fs.renameSync(folder, join(site.root, 'away'));
    expect((await site.push(first)).code).toBe(1);
    expect(fs.existsSync(folder)).toBe(false);
    expect((await lastPushError(site.pgdata))?.text).toMatch(/^The repository .* (is not there|no longer knows)/);
    fs.renameSync(join(site.root, 'away'), folder);
  }
  expect((await site.push(first)).code).toBe(0);
  expect(await lastPushError(site.pgdata)).toBeNull();
  site.write('pgtide/agent.js', '');
  expect((await site.push(nameOf(9))).code).toBe(1);
  expect((await lastPushError(site.pgdata))?.text).toMatch(/did not run to its end/);
});

test('records a closing time only for what this run of a primary wrote', async () => {
  const site = new Site().install();
  const closedAt = async (name: string, modified = 2000) => {
    site.finish(name);
    fs.utimesSync(site.path('pg_wal', name), modified, modified);
    await pushFile(site.store, site.path('pg_wal', name));
    return (await getWal(site.store, name))?.closedAt;
  };
  site.write('postmaster.opts', '');
  fs.utimesSync(site.path('postmaster.opts'), 1000, 1000);
  expect(await closedAt(first)).toBe(2000e6);
  expect(await closedAt(second, 999)).toBeNull();
  site.write('standby.signal', '');
  expect(await closedAt(third)).toBeNull();
  fs.rmSync(site.path('standby.signal'));
  expect(await closedAt(nameOf(5, 2))).toBe(2000e6);
  expect(await closedAt(nameOf(4))).toBeNull();
});

testIfTool('strace')('syncs each file and its folders before it reports success or writes a receipt', async () => {
  const site = withBacklog();
  const output = join(site.root, 'trace');
  expect((await site.run('strace', straceArguments(output, ['sh', 'pgtide/wal-push', `pg_wal/${first}`]))).code).toBe(
    0,
  );
  const calls = parseTrace(fs.readFileSync(output, 'utf8'), site.pgdata);
  const { place } = site.store.storage;
  const folder = dirname(site.object(first));
  const written = [dirname(folder), folder, ...names.map((name) => site.object(name))];
  expect(durability(calls, place)).toEqual({ written, unsynced: [], namedTooSoon: [] });
  for (const name of names.slice(1)) {
    const receipt = calls.findIndex(({ paths }) => paths[0] === site.path(site.spool.receipts, `${name}.until`));
    expect(receipt).toBeGreaterThan(0);
    const then = durability(calls.slice(0, receipt), site.object(name));
    expect(then).toMatchObject({ written: [site.object(name)], unsynced: [] });
  }
  const withoutSyncs = calls.filter(({ name }) => name !== 'fsync');
  expect(durability(withoutSyncs, place)).toEqual({ written, unsynced: written, namedTooSoon: written.slice(2) });
});

test.each([
  ['fail', ''],
  ['kill', '^(mkdir|writeFile|sync|link|rm) '],
])('when each storage call in turn is made to %s, nothing is lost or half stored', async (action, only) => {
  const site = new Site().install().allowFaults();
  const note = join(site.root, 'struck');
  const struck = new Set<string>();
  for (const name of [first, second]) site.finish(name);
  for (let at = 1; ; at++) {
    for (const path of [dirname(dirname(site.object(first))), site.path('pgtide/spool'), note]) {
      fs.rmSync(path, { recursive: true, force: true });
    }
    const FAULT = JSON.stringify({ root: site.store.storage.place, action, at, only, note });
    const { code, stderr } = await site.push(first, { FAULT });
    if (!fs.existsSync(note)) break;
    struck.add(fs.readFileSync(note, 'utf8').split(' ')[0]!);
    for (const { name } of await listWal(site.store)) expect(await site.holds(name)).toBe(true);
    if (code !== 0) {
      expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringMatching(/EIO|exited with 137/) });
      expect((await site.push(first)).code).toBe(0);
    }
    expect((await site.push(second)).code).toBe(0);
    expect([await site.holds(first), await site.holds(second)]).toEqual([true, true]);
  }
  expect([...struck]).toEqual(expect.arrayContaining(['mkdir', 'writeFile', 'sync', 'link', 'rm']));
});
