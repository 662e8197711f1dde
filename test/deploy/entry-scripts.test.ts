import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Client } from 'pg';
import { parse, stringify } from 'yaml';
import { type Phase, writeJournals } from '../../src/cluster/journals';
import { findPostmaster, stopPostgres } from '../../src/postgres/server';
import type { Journal } from '../../src/restore/journal';
import { type DependentProcess, startDependent } from '../../src/system/dependent-process';
import { obtainTemporal } from '../../src/tools/temporal';
import { startServer } from '../remote/site';
import { type MailServer, startMail } from '../support/mail';
import { CLI, NO_SCHEDULES, runCli, succeeds } from '../support/pgtide';
import {
  asServerUser,
  freePort,
  giveToServerUser,
  postgresBin,
  scratchFolder,
  testIfTool,
  waitFor,
} from '../support/postgres';

const DEPLOY = join(__dirname, '../../deploy/docker');

let root: string;
let temporal: DependentProcess;
let mail: MailServer;
let env: Record<string, string>;
const containers: ChildProcess[] = [];
const at = (...names: string[]) => join(root, ...names);

beforeAll(async () => {
  root = scratchFolder();
  for (const folder of ['bin', 'cluster', 'backups', 'settings', 'state']) {
    mkdirSync(at(folder));
    giveToServerUser(at(folder));
  }
  const [binary, port] = [await obtainTemporal({ namespace: 'pgtide' }), await freePort()];
  symlinkSync(CLI, at('bin/pgtide'));
  symlinkSync(binary, at('bin/temporal'));
  const flags = ['--headless', '--ip=127.0.0.1', '--dynamic-config-value=frontend.enableServerVersionCheck=false'];
  temporal = startDependent(binary, ['server', 'start-dev', `--port=${port}`, ...flags], {
    env: { PATH: process.env.PATH, HOME: root },
    cwd: root,
    onOutput() {},
  });
  mail = await startMail();
  env = {
    PATH: [at('bin'), await postgresBin(18), dirname(process.execPath), process.env.PATH].join(':'),
    HOME: root,
    PGDATA: at('cluster/main'),
    PGHOST: root,
    PGPORT: String(await freePort()),
    PGTIDE_CONFIG: at('settings/pgtide.yaml'),
    BACKUPS: at('backups'),
    PASSWORD_FILE: at('temporal-password'),
    TEMPORAL_ADDRESS: `127.0.0.1:${port}`,
  };
});

afterAll(async () => {
  for (const container of containers) await stop(container);
  temporal?.kill();
  if (existsSync(at('cluster/main'))) await stopPostgres(at('cluster/main'), 'immediate');
  await Promise.all([temporal?.ended, mail?.stop()]);
  rmSync(root, { recursive: true, force: true });
});

const temporalScript = (...args: string[]) =>
  spawnSync('sh', [join(DEPLOY, 'temporal.sh'), ...args], { env, encoding: 'utf8' });

function startContainer(more = {}, [script, ...args] = ['cluster.sh']) {
  const child = spawn('sh', [join(DEPLOY, script), ...args], { env: { ...env, ...more }, cwd: '/' });
  containers.push(child);
  let said = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (said += text));
  const says = (text: string) => waitFor(text, () => said.includes(text) || Promise.reject(new Error(said)), 120_000);
  return { child, says, said: () => said };
}

async function stop(child: ChildProcess) {
  if (child.kill('SIGTERM')) await once(child, 'exit');
  return child.exitCode;
}

const pgtide = (...args: string[]) => succeeds(runCli(args, { env }));

async function query(sql: string, password = readFileSync(at('settings/postgres-password'), 'utf8')) {
  const user = spawnSync('id', ['-un'], { ...asServerUser, encoding: 'utf8' }).stdout.trim();
  const client = new Client({ host: '127.0.0.1', port: Number(env.PGPORT), user, password, database: 'postgres' });
  return client
    .connect()
    .then(async () => (await client.query(sql)).rows)
    .finally(() => client.end());
}

test("Temporal's containers share one generated password, which is in no command line", () => {
  // These stand in for programs that only the images have.
  const echo = (name: string, secret: string) =>
    writeFileSync(at('bin', name), `#!/bin/sh\necho "${secret} | $*"\n`, { mode: 0o755 });
  echo('docker-entrypoint.sh', '$(cat "$POSTGRES_PASSWORD_FILE")');
  echo('temporal-sql-tool', '$SQL_PASSWORD');
  echo('temporal-server', '$POSTGRES_PWD');

  expect(temporalScript('schema').status).toBe(1);
  const calls = [['database'], ['database'], ['schema'], ['server', 'temporal-server', 'start']]
    .flatMap((args) =>
      temporalScript(...args)
        .stdout.trim()
        .split('\n'),
    )
    .map((line) => line.split(' | '));
  const [[password]] = calls;
  expect(password).toMatch(/^[0-9a-f]{48}$/);
  expect(calls.map(([given]) => given)).toEqual(Array(9).fill(password));
  expect(calls.map(([, args]) => args).join()).not.toContain(password);
});

testIfTool('flock')('the sample cluster starts from nothing, and comes back after its volume is lost', async () => {
  expect([temporalScript('namespace').status, temporalScript('namespace').status]).toEqual([0, 0]);
  const config = parse(readFileSync(join(DEPLOY, 'pgtide.yaml'), 'utf8'));
  config.state = at('state');
  config.temporal.address = env.TEMPORAL_ADDRESS;
  config.email.url = mail.url;
  Object.assign(config.page, { host: '127.0.0.1', port: await freePort() });
  Object.assign(config.clusters.main, { pgdata: env.PGDATA, repository: env.BACKUPS, ...NO_SCHEDULES });
  writeFileSync(env.PGTIDE_CONFIG, stringify(config));

  const first = startContainer();
  await first.says('pgtide is serving');
  await query('create table kept as select 42 as answer');
  await expect(query('select 1', 'postgres')).rejects.toThrow('password authentication failed');
  await startContainer().says('Another container runs the cluster');
  expect(await stop(first.child)).toBe(0);
  expect(await findPostmaster(env.PGDATA)).toBeNull();

  rmSync(env.PGDATA, { recursive: true });
  const second = startContainer();
  await second.says('pgtide is serving');
  expect(second.said()).toContain('Run "pgtide restore" to bring the cluster back');
  await pgtide('restore', '--yes');
  expect(await query('table kept')).toEqual([{ answer: 42 }]);
  await mail.waitForMail(/recover/i);
  const token = readFileSync(at('settings/page-token'), 'utf8');
  const metrics = (headers = {}) => fetch(`http://127.0.0.1:${config.page.port}/metrics`, { headers });
  expect((await metrics()).status).toBe(401);
  const text = await (await metrics({ authorization: `Bearer ${token}` })).text();
  expect(text).toContain('pgtide_status_up{cluster="main"}');
  expect(await stop(second.child)).toBe(0);
  expect(await findPostmaster(env.PGDATA)).toBeNull();

  for (const secret of ['page-token', 'postgres-password'])
    expect(first.said() + second.said()).not.toContain(readFileSync(at('settings', secret), 'utf8'));
});

testIfTool('flock')('a container that starts in the middle of a recovery leaves the server to it', async () => {
  const folder = at('recovering');
  mkdirSync(join(folder, 'main/pgtide'), { recursive: true });
  const phases: Phase[] = ['open', 'set-aside', 'undone'];
  await writeJournals(
    join(folder, 'main'),
    phases.map((phase) => ({ phase }) as Journal),
  );
  const container = startContainer({ PGDATA: join(folder, 'main'), PGTIDE_CONFIG: join(folder, 'absent.yaml') });
  await container.says('A recovery is under way');
  expect(await stop(container.child)).toBe(0);
  expect(readdirSync(join(folder, 'main'))).toEqual(['pgtide']);
});

test('the backup host protects a server of which it has only the socket', async () => {
  const server = await startServer();
  const path = (name: string) => join(server.root, name);
  try {
    const values = parse(readFileSync(join(DEPLOY, 'backup-host.yaml'), 'utf8'));
    const url = values.clusters.main.url.replace('/var/run/postgresql', `${server.socketDir}&port=${server.port}`);
    const main = { url, remote: { folder: path('remote') }, repository: path('backups'), ...NO_SCHEDULES };
    const temporal = { ...values.temporal, address: env.TEMPORAL_ADDRESS };
    writeFileSync(
      path('pgtide.yaml'),
      stringify({ host: values.host, state: path('state'), temporal, page: 'off', clusters: { main } }),
    );
    const own = { ...env, PGTIDE_CONFIG: path('pgtide.yaml'), BACKUPS: path('backups') };
    const { child, says } = startContainer(own, ['backup-host.sh', 'serve']);
    await says('Streaming WAL');
    const { stdout } = await succeeds(runCli(['status', '--json'], { env: own }));
    expect(JSON.parse(stdout)).toMatchObject({ healthy: true, backups: [{ kind: 'full' }] });
    expect(await stop(child)).toBe(0);
  } finally {
    await server.destroy();
  }
});
