import { appendFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { runCli, type Site, type Started, succeeds } from '../support/pgtide';
import { freePort, type TestServer, waitFor } from '../support/postgres';
import { runAsServerUser } from '../support/recovery';
import { startRemoteSite, streamed } from './site';

let site: Site;
let serving: Started;
/** The primary, which changes. */
let server: TestServer;

beforeAll(async () => {
  site = await startRemoteSite({
    major: 15,
    settings: { autovacuum: 'off', max_wal_size: '8MB', min_wal_size: '2MB' },
  });
  ({ server } = site);
  site.configure({}, { monitor: { every: '1s', stalledAfter: '30s' } });
  serving = await site.serve();
  await site.ok('backup');
});
afterAll(() => site?.destroy());

const slot = (column: string) => server.value(`select ${column} from pg_replication_slots`);
const status = async () => JSON.parse((await site.run('status', '--json')).stdout);
const kinds = async () => (await status()).findings.map(({ kind }) => kind);

async function killServe(): Promise<void> {
  serving.child.kill('SIGKILL');
  await serving.ended;
  await waitFor('the slot to be free', async () => !(await slot('active')));
}

/** Enough for the server to remove all WAL that nothing holds. */
async function churn(): Promise<void> {
  for (let round = 0; round < 4; round++) {
    await site.write(server);
    await server.switchWal();
    await server.query('checkpoint');
  }
}

/** As on another machine, which has nothing but the repository. */
async function rowsInRepository(): Promise<number[]> {
  const port = await freePort();
  const to = join(site.server.root, `copy-${port}`);
  const flags = ['--repository', site.repository, '--state', `${site.state}-other`, '--to', to, '--port', String(port)];
  await succeeds(runCli(['restore', ...flags]));
  const copy = site.attach(to, port);
  return site.rows(copy).finally(() => copy.destroy());
}

test('nothing is lost across a kill of serve, and a crash or a stop of the server', async () => {
  await site.write();
  await killServe();
  await churn();
  expect(await kinds()).toContain('streaming-stopped');
  serving = await site.serve();
  await streamed(server);
  await server.stop('immediate');
  await server.start();
  await site.write();
  await streamed(server);
  await site.write();
  const rows = await site.rows();
  await server.stop();
  expect(await rowsInRepository()).toEqual(rows);
  await server.start();
});

test('WAL is not acknowledged while the repository is away', async () => {
  await streamed(server);
  renameSync(site.repository, `${site.repository}-away`);
  const before = await server.value('select pg_current_wal_insert_lsn()');
  await churn();
  await serving.waitForOutput(/WAL is not being streamed.*repo/);
  expect(await slot(`restart_lsn <= '${before}'`)).toBe(true);
  renameSync(`${site.repository}-away`, site.repository);
  await streamed(server);
  expect(await status()).toMatchObject({ healthy: true, gaps: [] });
});

test('a server that comes to take the stream for a synchronous standby is reported', async () => {
  const set = (value: string) =>
    server
      .query(`alter system set synchronous_standby_names = ${value}`)
      .then(() => server.query('select pg_reload_conf()'));
  await set(`'*'`);
  await waitFor('the finding', async () => (await kinds()).includes('stream-synchronous')).finally(() =>
    set('default'),
  );
});

test('a stuck slot is dropped at its limit, and the gap brings an alert and a new backup', async () => {
  await site.reconfigure({}, { remote: { holdAtMost: '2MB' } });
  await streamed(server);
  renameSync(site.repository, `${site.repository}-away`);
  await churn();
  await serving.waitForOutput(/Dropped the replication slot/);
  await churn();
  expect(await kinds()).toContain('slot-lost');
  renameSync(`${site.repository}-away`, site.repository);
  await serving.waitForOutput(/The WAL archive has a gap/);
  await waitFor('the backup after the gap', async () => (await site.json('list')).backups.length === 2);
  await site.reconfigure({}, { remote: { holdAtMost: 'off' } });
  expect((await status()).gaps).toMatchObject([{ open: false }]);
});

test('a slot that the server has given up is made anew', async () => {
  await killServe();
  await server.query(`alter system set max_slot_wal_keep_size = '1MB'`);
  await server.query('select pg_reload_conf()');
  await churn();
  expect(await slot('wal_status')).toBe('lost');
  await server.query('alter system reset max_slot_wal_keep_size');
  await server.query('select pg_reload_conf()');
  serving = await site.serve();
  await waitFor('the backup after the gap', async () => (await site.json('list')).backups.length === 3);
});

test('a standby is followed through its promotion, and its rows outlive its host', async () => {
  const [pgdata, port] = [join(site.server.root, 'standby'), await freePort()];
  await runAsServerUser(join(server.bin, 'pg_basebackup'), ['-d', server.url, '-D', pgdata, '-R', '-c', 'fast', '-N']);
  appendFileSync(join(pgdata, 'postgresql.auto.conf'), `wal_keep_size = '64MB'\n`);
  const standby = site.attach(pgdata, port);
  await standby.start();
  await streamed(server);
  await site.reconfigure({}, { url: standby.url });
  const { row } = await site.write();
  await waitFor('the standby', async () => (await site.rows(standby)).includes(row));
  expect(await site.json('backup')).toMatchObject({ source: 'standby' });

  // The WAL writer flushes whole pages, so the standby's WAL now ends within a record.
  const open = await server.connect();
  await open.query(`begin; select pg_logical_emit_message(true, 'test', repeat('x', 100000))`);
  const flushed = await waitFor('a flush', () =>
    server
      .value(`select nullif(pg_current_wal_flush_lsn() > pg_current_wal_insert_lsn() - 8192, false)`)
      .then((is) => is && server.value('select pg_current_wal_flush_lsn()')),
  );
  await waitFor('the standby to receive it', () => standby.value('select pg_last_wal_receive_lsn() >= $1', [flushed]));
  await standby.stop();
  await standby.start();
  await streamed(standby, await standby.value('select pg_last_wal_replay_lsn()'));
  await server.stop('immediate');
  expect(await kinds()).toContain('standby-cut-off');
  await standby.query('select pg_promote()');
  server = standby;
  await site.write(server);
  await streamed(server);
  const rows = await site.rows(server);
  await server.stop('immediate');
  rmSync(pgdata, { recursive: true });
  const { stdout, stderr } = await site.ok('restore', '--to', pgdata, '--port', String(port));
  expect(stdout + stderr).toContain('only the WAL that was streamed earlier');
  expect(await site.rows(server)).toEqual(rows);
});

test('the recovered copy takes the place of the lost server, and the archive goes on', async () => {
  await site.ok('check');
  await site.write(server);
  await streamed(server);
  expect(await rowsInRepository()).toEqual(await site.rows(server));
});
