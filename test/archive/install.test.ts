import * as fs from 'node:fs';
import { join } from 'node:path';
import { readAgentSettings } from '../../src/archive/agent/install';
import { nameOf, segment } from './support/segments';
import { everythingIn, makeInstallation, Site } from './support/site';

const name = nameOf(1);

test('a second installation rewrites only what was damaged', async () => {
  const site = new Site();
  expect(await readAgentSettings(site.pgdata)).toBeNull();
  site.install();
  const inodes = () => everythingIn(site.path('pgtide')).map((path) => `${path} ${fs.statSync(path).ino}`);
  const before = inodes();
  site.write('pgtide/agent.js', '');
  site.install();
  expect(inodes().filter((entry) => !before.includes(entry))).toEqual([expect.stringContaining('agent.js')]);
  expect(await readAgentSettings(site.pgdata)).toEqual(site.settings);
});

test('the agent, its spool and the repository are private, whatever the umask', async () => {
  const site = new Site().install();
  [1, 2, 3].forEach((number) => site.finish(nameOf(number)));
  expect((await site.run('sh', ['-c', `umask 0; sh pgtide/wal-push pg_wal/${name}`])).code).toBe(0);
  const paths = [site.path('pgtide'), site.store.storage.place].flatMap(everythingIn);
  expect(paths).toEqual(expect.arrayContaining([site.object(nameOf(3)), site.path(site.spool.receipts)]));
  expect(paths.filter((path) => fs.statSync(path).mode & 0o077)).toEqual([]);
});

test("works when the server's user can reach neither pgtide nor Node, and after both are removed", async () => {
  const from = makeInstallation();
  const node = join(from, 'node');
  const site = new Site();
  try {
    fs.copyFileSync(process.execPath, node);
    site.install({}, { from, node, hide: from });
  } finally {
    fs.chmodSync(from, 0o700);
    fs.rmSync(from, { recursive: true });
  }
  fs.writeFileSync(join(site.root, 'package.json'), '{ "type": "module" }');
  fs.mkdirSync(join(site.root, 'bin'));
  fs.symlinkSync('/bin/sh', join(site.root, 'bin/sh'));
  const env = { PATH: join(site.root, 'bin'), NODE_OPTIONS: '--require ./junk' };
  site.finish(name);
  expect(await site.push(name, env)).toEqual({ code: 0, stderr: '' });
  expect((await site.fetch(name, env)).bytes?.equals(segment(name))).toBe(true);

  fs.renameSync(site.path('pgtide/node'), join(site.root, 'node'));
  expect((await site.push(name, env)).code).toBe(1);
  expect((await site.fetch(name, env)).code).toBe(126);
  fs.renameSync(join(site.root, 'node'), join(site.root, 'bin/node'));
  expect((await site.push(name, env)).code).toBe(0);
});
