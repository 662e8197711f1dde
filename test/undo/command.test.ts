import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { startMail } from '../support/mail';
import { type Site, type Started, startSite } from '../support/pgtide';
import { testIfTool, toolPath, waitFor } from '../support/postgres';
import { Twins } from './support';

const SECRET = 'hunter2';

let twins: Twins;
let site: Site;
let serving: Started;
let scratch: string;

const count = async () => (await twins.live('select count(*)::int as n from notes'))[0].n;
const waiting = () => site.server.value(`select count(*)::int from pg_locks where not granted`);
/** Rows without a key, which a second undo would insert again. */
const emptyNotes = async () => (await twins.accident('delete from notes'))[0]!;

beforeAll(async () => {
  site = await startSite({ major: 15 });
  twins = new Twins(site);
  scratch = join(site.server.root, 'scratch');
  site.configure({}, { drill: { folder: scratch } });
  await twins.create(
    `create table notes as select '${SECRET}' || g as text from generate_series(1, 500) g; analyze notes`,
  );
  serving = await site.serve();
  await site.ok('backup');
});
afterAll(() => site?.destroy());

test('says what is wrong with a call', async () => {
  const aborted = await twins.site.server.connect('live');
  const [{ xid }] = [await aborted.query('begin; delete from notes; select txid_current() as xid; rollback')].flat()[2]!
    .rows;
  const calls: [string[], number, RegExp][] = [
    [[], 2, /Name the transactions/],
    [['7-3'], 2, /from the lower/],
    [['7', '--since', '1h'], 2, /either/],
    [[xid], 1, new RegExp(`No transaction ${xid} has committed`)],
  ];
  for (const [args, code, message] of calls)
    expect(await site.run('undo', ...args)).toMatchObject({ code, stderr: expect.stringMatching(message) });
});

test('shows sample rows and asks, and keeps every value out of the history and the logs', async () => {
  const xid = await emptyNotes();
  const refused = await site.start(['undo', xid], { input: 'no\n' }).ended;
  expect(refused).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/public.notes +500 +0 +0(.|\n)*insert text = 'hunter2\d+'(.|\n)*Nothing was changed/),
  });
  expect(await count()).toBe(0);

  // PostgreSQL's own message quotes the row.
  await twins.live(
    `create function fail(t text) returns int immutable language sql as 'select t::int'; create index odd on notes (fail(text))`,
  );
  const failed = await site.start(['undo', xid], { input: 'yes\n' }).ended;
  expect(failed).toMatchObject({ code: 1, stdout: expect.stringMatching(/PostgreSQL refused it: .*hunter2/) });
  await twins.live('drop index odd; drop function fail');

  expect(await site.start(['undo', xid], { input: 'yes\n' }).ended).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/pgtide undo \d+/),
  });
  await twins.expectEqual();
  const { client, close } = await site.temporal();
  const histories = [];
  for await (const { workflowId, runId } of client.workflow.list({ query: `WorkflowType = 'undo'` })) {
    const { events } = await client.workflow.getHandle(workflowId, runId).fetchHistory();
    histories.push(
      JSON.stringify(events, (_, value) => (value?.type === 'Buffer' ? Buffer.from(value.data).toString() : value)),
    );
  }
  await close();
  const decoded = histories.join().replace(/"data":"([\w+/=]+)"/g, (_, text) => Buffer.from(text, 'base64').toString());
  expect(decoded).toContain('"applied":true');
  expect([decoded, serving.output.stderr, site.server.log()].filter((text) => text.includes(SECRET))).toEqual([]);
  expect(readdirSync(scratch)).toEqual([]);
});

testIfTool('psql')('writes SQL that psql applies', async () => {
  const file = join(mkdtempSync(join(site.server.root, 'out-')), 'undo.sql');
  const [xid] = await twins.accident(`update notes set text = 'x'`);
  expect(await site.json('undo', xid!, '--out', file)).toMatchObject({ applied: false, file });
  expect(await twins.live('select distinct text from notes')).toEqual([{ text: 'x' }]);
  execFileSync(toolPath('psql')!, ['-X', '-f', file, site.server.url.replace(/postgres$/, 'live')]);
  await twins.expectEqual();
  const { changes } = await site.json('changes');
  expect(changes.at(-1)).toMatchObject({ isUndo: true, kind: 'updated' });
});

test('waits out a lock without holding the application up, and applies once across a kill before and after its commit', async () => {
  const xid = await emptyNotes();
  const application = await site.server.connect('live');
  await application.query('begin; lock notes in row exclusive mode');
  const undo = site.start(['--json', 'undo', xid, '--yes']);
  await waitFor('the undo to wait for its lock', async () => (await waiting()) > 0);
  await twins.live(`delete from notes where text = 'none'`);
  serving.child.kill('SIGKILL');
  await serving.ended;

  // A commit that waits for a standby has been written, but not yet answered.
  await site.server.query(`alter system set synchronous_standby_names = 'absent'`);
  await site.server.query('select pg_reload_conf()');
  await application.query('rollback');
  serving = await site.serve();
  const committing = `select pid from pg_stat_activity where wait_event = 'SyncRep' and query = 'COMMIT'`;
  await waitFor('the commit', () => site.server.value(committing), 60_000);
  serving.child.kill('SIGKILL');
  await serving.ended;
  await site.server.query('alter system reset synchronous_standby_names');
  await site.server.stop('immediate');
  await site.server.start();
  expect(await count()).toBe(500);

  serving = await site.serve();
  const { code, stdout } = await undo.ended;
  expect([code, JSON.parse(stdout).applied]).toEqual([0, true]);
  await twins.expectEqual();
});

test('with serve, tells of an unusual change with the command that undoes it, and not of a job that runs again and again', async () => {
  const mail = await startMail();
  try {
    const job = () => twins.accident('truncate staging; insert into staging select generate_series(1, 200)');
    await twins.live('create table staging (n int); create table prices as select generate_series(1, 400) n; analyze');
    for (let run = 0; run < 3; run++) await job();
    await site.reconfigure({ email: mail.config }, { monitor: { every: '1s', accidents: true } });
    await waitFor('the watch to begin', () => existsSync(join(site.server.pgdata, 'pgtide/routine.json')));
    await job();
    const [xid] = await twins.accident('update prices set n = 0');
    const unusual = () => mail.messages.filter(({ subject }) => /unusual/.test(subject));
    await waitFor('the alert', () => unusual().length > 0, 60_000);
    expect(unusual().map(({ body }) => body)).toEqual([
      expect.stringMatching(`updated 400 rows in public.prices\\.(.|\\n)*\\n  pgtide undo ${xid} --config`),
    ]);
  } finally {
    await mail.stop();
  }
});
