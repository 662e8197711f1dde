/* eslint-disable @typescript-eslint/no-explicit-any -- JSON of any shape */
// Holds the examples of docs/reference/json.md against real runs.
// To renew an example, set PGTIDE_TEST_CAPTURE to a file's name: that file then gets the whole output of every run.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { NO_SCHEDULES, runCli, Site, succeeds } from '../support/pgtide';
import { startPostgres, testIfTool, waitFor } from '../support/postgres';

/** Stands in an example for an object that the page shows elsewhere. */
const ELSEWHERE = '…';

/** What each run printed, by the heading of its example. */
const printed: Record<string, unknown> = {};
let site: Site;

afterAll(() => site?.destroy());

function examples(): Record<string, unknown> {
  const sections = readFileSync(join(__dirname, '../../docs/reference/json.md'), 'utf8').split(/^#+ /m);
  return Object.fromEntries(
    sections.flatMap((section) => {
      const [, json] = /```json\n(.*?)```/s.exec(section) ?? [];
      return json ? [[section.split('\n')[0].replaceAll('`', ''), JSON.parse(json)]] : [];
    }),
  );
}

const kindOf = (value: unknown) => (Array.isArray(value) ? 'list' : typeof value);

/** How an example's members differ from the real ones. A null or an empty list says nothing of what could be there. */
function differences(example: any, real: any, path: string): string[] {
  if (example === ELSEWHERE || example === null || real === null) return [];
  if (kindOf(example) !== kindOf(real)) return [`${path}: ${kindOf(example)} in the manual, really ${kindOf(real)}`];
  if (Array.isArray(example)) {
    return example.flatMap((item) => {
      const attempts: string[][] = real.map((candidate: unknown) => differences(item, candidate, `${path}[]`));
      return attempts.sort((a, b) => a.length - b.length)[0] ?? [];
    });
  }
  if (typeof example !== 'object') return [];
  return Object.keys({ ...example, ...real }).flatMap((key) =>
    key in example && key in real
      ? differences(example[key], real[key], `${path}.${key}`)
      : [`${path}.${key}: ${key in real ? 'missing from' : 'only in'} the manual`],
  );
}

async function record(heading: string, args = heading.split(' ')): Promise<any> {
  const { stdout, stderr } = await site.run('--json', ...args);
  const result = stdout ? JSON.parse(stdout) : { error: true };
  if (result.error && heading !== 'An error') throw new Error(`pgtide ${args.join(' ')} failed:\n${stderr}`);
  return (printed[heading] = result);
}

function keyFile(name: string): string {
  writeFileSync(join(site.server.root, name), name);
  return join(site.server.root, name);
}

async function setUp() {
  const settings = { archive_mode: 'on', wal_keep_size: '64MB' };
  site = new Site(await startPostgres({ major: 15, initdb: ['--wal-segsize=1'], settings }));
  await site.server.query('create table ledger (id int primary key)');
  const main = { pgdata: site.server.pgdata, repository: site.repository, mirror: join(site.server.root, 'mirror') };
  writeFileSync(site.config, JSON.stringify({ clusters: { main } }));
  await record('init', site.initArgs('--passphrase-file', keyFile('passphrase')));
  await record('passphrase', ['passphrase', '--new-file', keyFile('passphrase-2')]);
  site.configure({ page: 'off' }, { ...NO_SCHEDULES, drill: { at: 'off', folder: join(site.server.root, 'drills') } });
  await site.serve();
  await record('check');
}

/** Takes two backups, and loses a segment between them. */
async function backUp() {
  await site.server.query('create table orders as select generate_series(1, 5000) id; analyze orders');
  const first = await site.json('backup');
  await site.write();
  const segment = await site.archive();
  await site.write();
  await record('backup', ['backup', '--label', 'before the migration']);
  await record('wal-push', ['wal-push', join(site.server.pgdata, 'pg_wal', segment)]);
  await record('create-replica', ['create-replica', '--datadir', join(site.server.root, 'replica')]);
  await record('pin and unpin', ['pin', first.id]);
  await record('verify');
  await record('drill', ['drill', '--latest']);
  await record('expire', ['expire', '--dry-run']);
  const folder = await site.stored('wal', segment.slice(0, 16));
  for (const name of readdirSync(folder)) if (name.startsWith(segment)) rmSync(join(folder, name));
  await record('acknowledge', ['acknowledge', segment]);
}

async function undoAnAccident() {
  await record('mark', ['mark', 'before-migration-42']);
  await site.write();
  await site.server.query('drop table orders');
  await site.archive();
  const before = ['--before', String((await record('changes', ['changes', '--since', '1h'])).likeliest.xid)];
  const out = join(site.server.root, 'orders.sql');
  await record('rescue', ['rescue', '--table', 'orders', '--database', 'postgres', ...before, '--out', out]);
  await record('undo', ['undo', before[1], '--yes']);
  await record('restore --dry-run', ['restore', '--dry-run', ...before]);
  await record('restore', ['restore', '--yes', '--reason', 'orders was dropped', ...before]);
  await record('rollback', ['rollback', '--yes']);
  await record('accept');
  await record('list');
}

async function cancelASlowBackup() {
  await site.reconfigure({}, { backup: { maxRate: '500kB/s' } });
  await record('With --detach', ['backup', '--full', '--detach']);
  await waitFor('the backup to show', async () => (await record('status')).jobs.some((job: any) => job.progress));
  await record('cancel', ['cancel', 'backup']);
}

testIfTool('pg_dump')(
  'each example of --json has the members that the command really prints',
  async () => {
    await setUp();
    await backUp();
    await undoAnAccident();
    await cancelASlowBackup();
    await record('An error', ['restore', '--dry-run', '--time', '2001-01-01']);
    printed.demo = JSON.parse((await succeeds(runCli(['--json', 'demo']))).stdout);
    if (process.env.PGTIDE_TEST_CAPTURE) writeFileSync(process.env.PGTIDE_TEST_CAPTURE, JSON.stringify(printed));

    const shown = examples();
    expect(Object.keys(shown).sort()).toEqual(Object.keys(printed).sort());
    expect(Object.keys(shown).flatMap((heading) => differences(shown[heading], printed[heading], heading))).toEqual([]);
  },
  300_000,
);
