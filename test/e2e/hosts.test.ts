import { execFileSync, spawnSync } from 'node:child_process';
import { appendFileSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ARCHIVE_COMMAND, fetchCommand, PUSH_CALL, RESTORE_COMMAND } from '../../src/archive/agent/install';
import { CLI, NO_SCHEDULES, Site } from '../support/pgtide';
import { asServerUser, giveToServerUser, startPostgres, testIfTool, toolPath, waitFor } from '../support/postgres';

let site: Site;
const inRoot = (name: string) => join(site.server.root, name);

beforeAll(async () => {
  const settings = { archive_mode: 'on', wal_log_hints: 'on', unix_socket_directories: '.' };
  site = new Site(await startPostgres({ major: 15, initdb: ['--wal-segsize=1'], settings, folder: 'my data' }));
  await site.server.query('create table ledger (id int primary key)');
});
afterAll(() => site?.destroy());

const init = (...more: string[]) => [
  '--config',
  site.config,
  'init',
  '--pgdata',
  site.server.pgdata,
  '--state',
  site.state,
  ...more,
];

testIfTool('strace')('a share that can neither sync a folder nor change a mode holds a repository', () => {
  const folders = [inRoot('share'), inRoot('share/main')];
  for (const folder of folders) {
    mkdirSync(folder, 0o755);
    giveToServerUser(folder);
  }
  const faults = ['-e', 'trace=fsync,/chmod', '-e', 'inject=fsync:error=EINVAL', '-e', 'inject=/chmod:error=EPERM'];
  const tracing = [
    '-f',
    '--seccomp-bpf',
    '-o',
    inRoot('trace'),
    ...faults,
    ...folders.flatMap((folder) => ['-P', folder]),
  ];
  const env = { ...process.env, PGUSER: 'postgres', UV_USE_IO_URING: '0' };
  const said = execFileSync('strace', [...tracing, process.execPath, CLI, ...init('--repository', folders[0])], {
    env,
    encoding: 'utf8',
  });
  expect(readFileSync(inRoot('trace'), 'utf8')).toMatch(/chmod.*EPERM.*INJECTED.*fsync.*EINVAL.*INJECTED/s);
  expect(said).toMatch(/warning privacy.*came back the same/s);
});

test("a server whose socket is in '.' is reached without a URL", async () => {
  const env = { PGUSER: 'postgres' };
  expect(await site.start(init('--repository', site.repository).slice(2), { env }).ended).toMatchObject({ code: 0 });
  site.configure({ page: 'off' }, { ...NO_SCHEDULES, url: site.server.url, mirror: inRoot('second') });
});

test("init mends release 0.1's archive_command, and then an emptied script is a failure", async () => {
  await site.server.query(`alter system set archive_command = '${PUSH_CALL}'`);
  await site.server.query('select pg_reload_conf()');
  expect((await site.run('check')).stdout).toMatch(/warning archive_command.*came back the same/s);
  await site.ok('init');
  expect(await site.server.value('show archive_command')).toBe(ARCHIVE_COMMAND);

  const { pgdata } = site.server;
  for (const script of ['wal-push', 'wal-fetch']) writeFileSync(join(pgdata, 'pgtide', script), '');
  const name = await site.server.switchWal();
  await waitFor('the failure', () => site.server.value('select last_failed_wal = $1 from pg_stat_archiver', [name]));
  expect(
    spawnSync('sh', ['-c', fetchCommand(name, 'pg_wal/RECOVERYXLOG')], { ...asServerUser, cwd: pgdata }).status,
  ).toBe(126);
  await site.ok('backup');
});

test('with the first repository lost, restore names the second', async () => {
  renameSync(site.repository, inRoot('lost'));
  const { stderr } = await site.run('restore', '--to', inRoot('copy'));
  renameSync(inRoot('lost'), site.repository);
  expect(stderr).toContain(`To read the second repository, ${inRoot('second')}, add --mirror`);
});

testIfTool('pg_rewind')(
  'a standby pins only the limit that it must, and says so; pg_rewind fetches WAL from any folder',
  async () => {
    const { server } = site;
    await server.query('alter system set max_connections = 120');
    await server.stop();
    await server.start();
    await site.write();
    await site.archive();
    const { state } = await site.json('restore', '--standby', '--to', inRoot('standby'));
    const standby = site.attach(state.pgdata, state.port);
    expect(state.notes).toContainEqual(expect.stringContaining('ALTER SYSTEM RESET max_connections'));
    await standby.query('select pg_promote()');
    const pinned = `select array_agg(name) from pg_file_settings where sourcefile like '%auto.conf' and name ~ '^max_(conn|worker|wal_s|prep|locks)'`;
    expect(await standby.value(pinned)).toEqual(['max_connections']);
    await standby.query('checkpoint');

    // The old primary goes on, until its own WAL no longer reaches back to the fork.
    for (let round = 0; round < 2; round++) {
      await site.write();
      await site.archive();
      await server.query('checkpoint');
    }
    await server.stop();
    appendFileSync(join(server.pgdata, 'postgresql.conf'), `restore_command = '${RESTORE_COMMAND}'\n`);
    const rewind = (...more: string[]) =>
      spawnSync(
        toolPath(join(server.bin, 'pg_rewind')) ?? 'pg_rewind',
        ['--dry-run', '-D', server.pgdata, '--source-server', standby.url, ...more],
        { ...asServerUser, encoding: 'utf8' },
      );
    expect(rewind().stderr).toMatch(/could not open file .*pg_wal/);
    expect(rewind('--restore-target-wal')).toMatchObject({ status: 0 });
  },
);
