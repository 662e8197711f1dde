import { spawn } from 'node:child_process';
import { readdirSync, readFileSync, renameSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SLOT } from '../../src/archive/streaming/slot';
import { configFromValues } from '../../src/config/load';
import { tryLock } from '../../src/system/lock';
import { acquireEmbedded } from '../../src/temporal/embedded';
import { type MailServer, startMail } from '../support/mail';
import { relay, statusOf } from '../support/monitor';
import { type Site, startSite } from '../support/pgtide';
import { freePort, startPostgres, testIfTool, toolPath, waitFor } from '../support/postgres';

let site: Site;
let mail: MailServer;
let temporal: Awaited<ReturnType<Site['temporal']>>;
let link: { cut: () => void; mend: () => Promise<void> };
let page: number;
const endings: (() => unknown)[] = [];

afterAll(async () => {
  for (const end of endings.reverse()) await end();
});

/** They take the way of `streaming-stopped`. test/remote finds them in the status of a remote cluster. */
const OF_REMOTE_CLUSTERS = ['slot-lost', 'standby-cut-off', 'stream-synchronous'];
/** test/group gets these from a real group. */
const OF_GROUPS = ['member-unattended', 'member-left-out', 'patroni-paused'];

/** The kinds in the manual's tables of alerts and of failed jobs. */
function kindsInManual() {
  const manual = readFileSync(join(__dirname, '../../docs/reference/alerts.md'), 'utf8');
  const tables = /## Problems that the monitor reports(.*?)\n## (?!Jobs that fail)/s.exec(manual)[1];
  const cells = [...tables.matchAll(/^\| (`[^|]*)\|/gm)].map(([, cell]) => cell);
  return [...new Set(cells.flatMap((cell) => cell.match(/[a-z-]+/g)))]
    .filter((kind) => ![...OF_REMOTE_CLUSTERS, ...OF_GROUPS].includes(kind))
    .sort();
}

const problems = () => mail.messages.filter(({ headers }) => headers['x-pgtide-severity'] === 'problem');

async function heard(...kinds: string[]) {
  for (const kind of kinds)
    await waitFor(
      `the email of ${kind}`,
      () => problems().some(({ headers }) => headers['x-pgtide-kind'] === kind),
      90_000,
    );
}

async function shown(kind: string) {
  await heard(kind);
  expect(await statusOf(site)).toMatchObject({ code: 1, kinds: expect.arrayContaining([kind]) });
}

async function set(name: string, value: string) {
  await site.server.query(`alter system set ${name} = $$${value}$$`);
  await site.server.query('select pg_reload_conf()');
  await waitFor(name, async () => (await site.server.value(`show ${name}`)) === value);
}

async function setUp() {
  mail = await startMail({ greylist: true });
  site = await startSite({ settings: { max_wal_size: '2MB', min_wal_size: '2MB' } });
  endings.push(mail.stop, () => site.destroy());
  const { root } = site.server;
  const server = await acquireEmbedded(configFromValues({ state: join(root, 'shared') }, root));
  const port = await freePort();
  link = {
    cut: await relay(port, server.address),
    mend: async () => void (link.cut = await relay(port, server.address)),
  };
  page = await freePort();
  site.configure(
    { host: 'db-seven', email: mail.config, temporal: { address: `127.0.0.1:${port}` }, page: `127.0.0.1:${page}` },
    { monitor: { every: '1s', stalledAfter: '1s', backupOverdueAfter: '1s', heldAfter: '1s', unacceptedAfter: '1s' } },
  );
  await site.serve();
  temporal = await site.temporal();
  endings.push(server.release, () => link.cut(), temporal.close);
}

async function backups() {
  await heard('no-backup');
  await site.ok('backup');
  const folder = join(site.server.pgdata, 'pgtide/locks/backup');
  const lock = await tryLock(folder);
  await site.run('backup');
  utimesSync(folder, new Date(), new Date(Date.now() - 3600_000));
  await heard('backup-overdue', 'backup-failed', 'backup-hung');
  await lock.release();

  await site.reconfigure({}, { mirror: { repository: join(site.server.root, 'unmounted'), every: '1s' } });
  const scheduled = { taskQueue: 'pgtide-db-seven', workflowId: 'by-hand', args: [{ job: 'backup', cluster: 'main' }] };
  await temporal.client.workflow.start('scheduledJob', scheduled);
  await heard('mirror-behind', 'expire-failed');
  await site.reconfigure({}, { mirror: 'off', backup: { maxRate: '100kB/s' } });
  await site.ok('backup', '--full', '--detach');
  await waitFor('the backup', async () => (await statusOf(site)).jobs.length > 0);
  await site.ok('cancel');
  await heard('backup-cancelled');
  await site.reconfigure({}, { backup: { maxRate: '1GB/s' } });
}

async function recoveries() {
  const conf = join(site.server.pgdata, 'postgresql.conf');
  const sound = readFileSync(conf, 'utf8');
  writeFileSync(conf, `${sound}shared_preload_libraries = 'pg_nosuch'\n`);
  await site.run('restore', '--yes');
  await shown('recovery-refused');
  await site.run('restore', '--yes', '--skip-rehearsal');
  await shown('recovery-failed');
  writeFileSync(conf, sound);
  await site.run('rollback', '--recovery', 'nosuch');
  await heard('rollback-failed');

  await site.ok('restore', '--yes', '--inspect');
  await shown('recovery-held');
  await site.server.stop();
  await shown('recovery-paused');
  const run = temporal.client.workflow.getHandle('restore:main@db-seven');
  await run.cancel();
  await run.result().catch(() => undefined);
  await heard('recovery-cancelled');
  await site.ok('restore', '--yes');
  await shown('old-data-kept');
  await site.ok('accept');
}

/** Someone else holds the slot, and never reports what it has received. */
async function streaming() {
  const config = `host=127.0.0.1 port=${site.server.port} user=postgres replication=true`;
  const holder = spawn(toolPath('psql'), ['-X', config], { stdio: ['pipe', 'ignore', 'inherit'] });
  endings.push(() => holder.kill());
  holder.stdin.write(`CREATE_REPLICATION_SLOT ${SLOT} TEMPORARY PHYSICAL RESERVE_WAL;\n`);
  await heard('slot-left-over');
  for (let count = 0; count < 4; count++) await site.server.switchWal();
  await site.reconfigure({}, { streaming: true });
  await heard('streaming-stopped', 'slot-holds-wal');
  holder.kill();
  await site.reconfigure({}, { streaming: false });
}

async function archive() {
  await set('archive_command', 'false');
  await site.server.switchWal();
  await heard('archiving-off', 'archiving-stalled');
  await set('archive_command', 'true');
  await site.archive();
  await heard('archive-gap');

  const { backups } = await site.json('list');
  writeFileSync(await site.stored('backups', backups[0].id, 'backup.json'), 'x');
  const wal = await site.stored('wal');
  for (const name of readdirSync(wal).filter((folder) => folder !== 'history'))
    rmSync(join(wal, name), { recursive: true });
  await Promise.all([site.run('verify'), site.run('drill')]);
  await heard('backup-damaged', 'no-usable-backup', 'verify-failed', 'drill-failed');
  renameSync(site.repository, `${site.repository}.away`);
  await heard('repository-unreachable');
  renameSync(`${site.repository}.away`, site.repository);
}

/** From here on, `serve` has to make the checks itself. */
async function service() {
  const schedule = temporal.client.schedule.getHandle('monitor:main@db-seven');
  await schedule.pause();
  const { info } = await waitFor('the pause', () => schedule.describe().then((found) => found.state.paused && found));
  for (const { workflow } of info.runningActions)
    await temporal.client.workflow.getHandle(workflow.workflowId).terminate();
  const other = await startPostgres();
  endings.push(() => other.destroy());
  await shown('monitor-stopped');

  link.cut();
  await shown('temporal-unreachable');
  const metrics = await (await fetch(`http://127.0.0.1:${page}/metrics`)).text();
  expect(metrics).toMatch(
    /pgtide_healthy\{cluster="main"\} 0.*kind="temporal-unreachable".*pgtide_temporal_up\{cluster="main"\} 0/s,
  );
  expect(await (await fetch(`http://127.0.0.1:${page}/`)).text()).toContain('Temporal does not answer');
  await site.server.stop('immediate');
  await heard('server-unreachable');

  await link.mend();
  await site.reconfigure({}, { pgdata: other.pgdata, url: other.url });
  await heard('system-unknown');
  await site.reconfigure({}, { password: { file: '/nonexistent' } });
  await heard('monitor-failed');
}

testIfTool('psql')(
  'every failure in the manual reaches a mail server that refuses it at first, and names its cluster and host',
  async () => {
    await setUp();
    for (const stage of [backups, recoveries, streaming, archive, service]) await stage();

    expect([...new Set(problems().map(({ headers }) => headers['x-pgtide-kind']))].sort()).toEqual(kindsInManual());
    const refused = mail.turnedAway.map(({ headers }) => headers['message-id']);
    for (const { subject, body, headers } of mail.messages) {
      expect([subject, body.split('\n')[0]]).toEqual([
        expect.stringMatching(/ \(main on db-seven\)$/),
        expect.stringMatching(/^Cluster main on db-seven: /),
      ]);
      expect(refused).toContain(headers['message-id']);
    }
    expect(new Set(mail.messages.map(({ headers }) => headers['message-id'])).size).toBe(mail.messages.length);
  },
  600_000,
);
