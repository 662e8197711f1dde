import { existsSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { isPortFree } from '../../src/system/ports';
import { type Site, startSite, succeeds } from '../support/pgtide';
import { waitFor } from '../support/postgres';

let site: Site;
afterEach(() => site?.destroy());

const FILLER = 'create table filler as select n, repeat(md5(n::text), 20) as text from generate_series(1, 150000) n';
const DIGEST = "select count(*) || md5(string_agg(md5(text), '' order by n)) from filler";

async function kill({ child, ended }: ReturnType<Site['start']>) {
  child.kill('SIGKILL');
  await ended;
}

test('a worker that is killed mid-copy and mid-restore is replaced, and both jobs end well', async () => {
  site = await startSite({ initdb: [] });
  const { server } = site;
  await server.query(FILLER);
  await site.write();
  const digest = await server.value(DIGEST);
  site.configure({}, { backup: { maxRate: '20MB/s' } });
  let serving = await site.serve();

  const backups = await site.stored('backups');
  const backup = site.start(['backup', '--json']);
  await waitFor('a part to be under way', () =>
    readdirSync(backups, { recursive: true }).some((name) => /part-/.test(String(name))),
  );
  await kill(serving);
  expect((await site.json('list')).backups).toEqual([]);
  site.configure({}, { backup: { maxRate: '1GiB/s' } });
  serving = await site.serve();
  const { stderr, stdout } = await succeeds(backup.ended);
  expect(stderr.match(/Start the backup/g)).toHaveLength(2);
  expect(readdirSync(backups)).toEqual([JSON.parse(stdout).id]);

  await site.write();
  const before = await site.now();
  await server.query('drop table filler');
  const restore = site.start(['restore', '--time', before, '--yes']);
  const control = join(server.pgdata, 'global/pg_control');
  await waitFor('the old data to be set aside', () => !existsSync(control));
  await waitFor(
    'the first files',
    () => existsSync(join(server.pgdata, 'base')) && /Restore the files/.test(restore.output.stderr),
  );
  await kill(serving);
  // Half a restore cannot start.
  expect(existsSync(control)).toBe(false);
  await expect(server.start()).rejects.toThrow();
  await site.serve();
  await succeeds(restore.ended);
  expect(await server.value(DIGEST)).toBe(digest);
  expect(await site.rows()).toEqual([1, 2]);
});

test('with no serve, a killed command takes its Temporal along, and the same command resumes the run', async () => {
  site = await startSite();
  await site.write();
  site.configure({}, { backup: { maxRate: '5MB/s' } });
  const first = site.start(['backup']);
  await first.waitForOutput(/Copy all files/);
  const [url, uiPort] = /http:\/\/127.0.0.1:(\d+)\S+/.exec(first.output.stderr)!;
  await kill(first);
  await waitFor('the embedded server to stop', () => isPortFree(Number(uiPort)));

  site.configure({}, { backup: { maxRate: '1GiB/s' } });
  const [second, third] = await Promise.all([site.ok('backup'), site.ok('backup')]);
  const run = url.slice(url.indexOf('/namespaces'));
  for (const { stderr } of [second, third]) expect(stderr).toContain(run);
  expect((await site.json('list')).backups).toHaveLength(1);

  // The state folder is disposable, for archiving and for a restore.
  rmSync(site.state, { recursive: true, maxRetries: 5 });
  await site.write();
  await site.archive();
  expect(await site.rowsAt()).toEqual([1, 2]);
});

test('commits that were never archived survive a crash and the loss of a table file', async () => {
  site = await startSite({ major: 11 });
  const { server } = site;
  await site.serve();
  await site.ok('backup');
  await server.query(`alter system set archive_command = 'false'`);
  await server.query('select pg_reload_conf()');
  await site.write();
  await server.switchWal();
  await site.write();
  const file = join(server.pgdata, await server.value(`select pg_relation_filepath('ledger')`));
  await server.stop('immediate');
  rmSync(file);

  const { state } = await site.json('restore', '--yes');
  expect(await site.rows()).toEqual([1, 2]);
  expect(readdirSync(join(state.keptAt[0], 'pg_wal')).length).toBeGreaterThan(2);
});

test('a repository that fails in the middle of replay never passes for the end of the archive', async () => {
  site = await startSite({ major: 11 });
  await site.serve();
  await site.ok('backup');
  const segments: string[] = [];
  for (let count = 0; count < 6; count++) segments.push(await site.write().then(() => site.archive()));
  const to = join(site.server.root, 'copy');
  const { state } = await site.json('restore', '--to', to, '--no-start');
  const copy = site.attach(to, state.port);
  const fourth = await site.stored('wal', segments[3]!.slice(0, 16), `${segments[3]}.zst`);

  renameSync(fourth, `${fourth}.away`);
  process.env.PGTIDE_FETCH_RETRY_SECONDS = '0';
  await copy.start().catch(() => undefined);
  await waitFor(
    'recovery to abort',
    () => /FATAL: +could not restore file/.test(copy.log()) && !existsSync(join(to, 'postmaster.pid')),
  );
  expect(readFileSync(join(to, 'recovery.conf'), 'utf8')).toContain('restore_command');

  renameSync(`${fourth}.away`, fourth);
  await copy.start();
  expect(await waitFor('the copy to open', () => site.rows(copy))).toEqual([1, 2, 3, 4, 5, 6]);
});

test('serve stops on SIGTERM, leaves PostgreSQL running, logs JSON, and is not started twice', async () => {
  site = await startSite();
  site.configure({ log: 'json' });
  const serving = await site.serve();
  expect(await site.run('serve')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`process ${serving.child.pid}`),
  });
  await site.ok('backup');
  await site.ok('restore', '--yes');
  serving.child.kill('SIGTERM');
  const { code, stderr } = await serving.ended;
  expect(code).toBe(0);
  const messages = stderr
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line).message);
  expect(messages).toEqual(expect.arrayContaining(['Backup completed', 'Recovery completed', 'pgtide has stopped.']));
  expect((await site.write()).row).toBe(1);
});
