import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { filled, runClient, wordsOf } from '../support/accidents';
import { type Site, startSite, succeeds } from '../support/pgtide';
import { testIfTool, waitFor } from '../support/postgres';

const ODD = `"<script>*'a""\nb"`;
const withDump = testIfTool('pg_dump', 'pg_restore', 'psql');

let site: Site;
let out: string;
let scratch: string;
let beforeAccidents: string;

const inShop = (sql: string) => site.server.query(sql, [], 'shop');
const count = (table: string, database = 'shop') =>
  site.server.value(`select count(*)::int from ${table}`, [], database);
const scratchCopies = () => fs.readdirSync(scratch);

beforeAll(async () => {
  site = await startSite({ major: 15 });
  // As root, the server's user cannot write to either.
  out = fs.mkdtempSync(join(site.server.root, 'out-'));
  scratch = join(fs.mkdtempSync(join(site.server.root, 'disk-')), 'scratch');
  fs.chmodSync(dirname(scratch), 0o755);
  site.configure({}, { drill: { folder: scratch } });
  await site.serve();
  await site.server.query('create database shop');
  await inShop(`${filled(ODD)}; ${filled(`"<script>x'a""\nb"`)}; ${filled('orders')}; create schema old; ${filled('old.orders')};
    create table events (id int) partition by range (id);
    create table events_1 partition of events for values from (0) to (100);
    create table events_2 partition of events default; insert into events select generate_series(1, 300)`);
  await site.ok('backup');
  await site.server.query('create database "a=copy" template shop strategy file_copy');
  await site.write();
  beforeAccidents = await site.now();
});
afterAll(() => site?.destroy());

test('finds nothing where nothing has happened, and refuses a span that ends before it begins', async () => {
  expect((await site.ok('changes')).stdout).toMatch(
    /No destructive change was found.*\n.*--min-rows 1.*\nNothing can be seen before/,
  );
  const backwards = await site.run('changes', '--since', '1h', '--until', '2h');
  expect(backwards).toMatchObject({ code: 2, stderr: expect.stringContaining('lies before') });
});

withDump('rescues dropped tables by the printed command, and production keeps what was written since', async () => {
  await inShop(`drop table ${ODD}, events`);
  await site.write();
  const { stdout } = await site.ok('changes');
  expect(stdout).toContain(`public."<script>*'a""\\nb"`);
  const words = wordsOf(/^ {2}(pgtide rescue .*)$/m.exec(stdout)![1]!);
  const dump = JSON.parse((await succeeds(site.start(['--json', ...words], { cwd: out }).ended)).stdout);

  expect(dump).toMatchObject({ database: 'shop', partitions: 2 });
  expect(fs.readdirSync(out).map((name) => join(out, name))).toEqual([dump.file]);
  expect(fs.statSync(dump.file).mode & 0o777).toBe(0o600);
  expect(scratchCopies()).toEqual([]);
  // It would stop at the table that the name fits as a pattern.
  runClient(site, dump.load);
  expect([await count(ODD), await count('events'), await site.rows()]).toEqual([500, 300, [1, 2]]);

  const again = await site.start(words, { cwd: out }).ended;
  expect(again).toMatchObject({ code: 1, stderr: expect.stringContaining('exists already') });
});

withDump('rescues a dropped schema with its types, by the printed command', async () => {
  await inShop(`create schema "Old *"; create schema "Old x"; create type "Old *".mood as enum ('sad');
    create table "Old *".moods as select 'sad'::"Old *".mood`);
  const since = await site.now();
  await inShop('drop schema "Old *" cascade');
  const { undo } = await site.json('changes', '--since', since);
  const { load, schemas } = await site.json(...wordsOf(undo.rescue), '--out', join(out, 'schema.sql'));
  runClient(site, load);
  expect([schemas, await count('"Old *".moods')]).toEqual([['"Old *"'], 1]);
});

withDump('rescues a whole database that was copied from a template after the backup', async () => {
  const file = join(out, 'copy.dump');
  fs.writeFileSync(file, 'old');
  const flags = ['--database', 'a=copy', '--format', 'custom', '--out', file, '--overwrite'];
  const { load } = await site.json('rescue', ...flags, '--time', beforeAccidents);
  await site.server.query('drop database "a=copy"');
  await site.server.query('create database "a=copy"');
  runClient(site, load);
  expect(await count('old.orders', 'a=copy')).toBe(500);
});

withDump('names what is near a missing table or database, and leaves nothing behind, even when cancelled', async () => {
  const file = join(out, 'never.sql');
  const rescue = (...args: string[]) => site.start(['rescue', '--out', file, '--time', beforeAccidents, ...args]);
  const [table, database] = await Promise.all([rescue('--table', 'order*').ended, rescue('--database', 'shoq').ended]);
  expect(table).toMatchObject({ code: 1, stderr: expect.stringMatching(/no table order\*.*\n.*old\.orders/) });
  expect(database).toMatchObject({ code: 1, stderr: expect.stringMatching(/no database shoq.*\n.*shop/) });
  expect(database.stderr).not.toContain('Recover a scratch copy');

  const { client, close } = await site.temporal();
  try {
    const cancelled = rescue('--database', 'shop');
    await waitFor('a scratch copy', () => scratchCopies().length > 0);
    await cancelled.waitForOutput(/workflows\/rescue-/);
    const id = decodeURIComponent(/workflows\/(rescue-[^/]+)/.exec(cancelled.output.stderr)![1]!);
    await client.workflow.getHandle(id).cancel();
    expect(await cancelled.ended).toMatchObject({ code: 1, stderr: expect.stringContaining('cancelled') });

    const request = { target: { kind: 'latest' }, tables: [], database: 'shop', format: 'plain' };
    const { taskQueue } = await client.workflow.getHandle(id).describe();
    const args = [{ id: 'x', action: 'rescue', cluster: 'main', queue: taskQueue, request }];
    const unsigned = client.workflow.execute('rescue', { workflowId: 'unsigned', taskQueue, args });
    await expect(unsigned).rejects.toMatchObject({ cause: { message: expect.stringContaining('not signed') } });
  } finally {
    await close();
  }
  expect([scratchCopies(), fs.readdirSync(out).filter((name) => name.startsWith('never'))]).toEqual([[], []]);
});

withDump('restores only the table that is asked for, through WAL that vacuums and rewrites the others', async () => {
  await inShop(`create type size as enum ('big'); create table owner (id int primary key); insert into owner values (1);
    create table pet (owner int references owner, size size, photo text); insert into pet select 1, 'big', string_agg(md5(g::text), '') from generate_series(1, 500) g;
    create view pets as select size from pet; ${filled('ballast', 50_000)}`);
  await site.ok('backup');
  // Without checksums, the first of these names pages of which the WAL has no image.
  for (const sql of [
    'vacuum ballast',
    'delete from ballast where id > 9',
    'vacuum ballast',
    'vacuum full pet, pg_class, pg_attribute',
  ])
    await inShop(sql);
  const ballast = await site.server.value(`select pg_relation_filepath('ballast')`, [], 'shop');
  const seen = new Set<string>();
  const rescue = site.start(['--json', 'rescue', '--table', 'pet', '--out', join(out, 'pet.sql')]);
  await waitFor('the copy to start', () => {
    const data = join(scratch, scratchCopies()[0] ?? '', 'data');
    if (fs.existsSync(join(data, 'postmaster.pid')))
      for (const name of fs.readdirSync(join(data, dirname(ballast)))) seen.add(name);
    return seen.size > 0;
  });
  const { loadAside } = JSON.parse((await succeeds(rescue.ended)).stdout);
  expect([seen.has('1259'), seen.has(basename(ballast))]).toEqual([true, false]);
  runClient(site, loadAside);
  const side = /rescued_\w+/.exec(loadAside)![0];
  expect(await site.server.query('select length(photo), (table pets) from pet', [], side)).toEqual([
    { length: 16_000, size: 'big' },
  ]);
});

test('undoes a dropped table and a dropped database, and still finds them on the abandoned timelines', async () => {
  const since = await site.now();
  const found = [];
  for (const accident of [() => inShop('drop table orders'), () => site.server.query('drop database shop')]) {
    await site.write();
    const kept = await site.rows();
    await accident();
    await site.write();
    const { likeliest, undo } = await site.json('changes', '--since', since, '--database', 'shop');
    found.push(likeliest);
    await site.ok(...wordsOf(undo.restore), '--yes');
    expect([await count('orders'), await site.rows()]).toEqual([500, kept]);
  }
  expect(found).toMatchObject([
    { kind: 'table-dropped', timeline: 1, abandoned: false },
    { kind: 'database-dropped', timeline: 2, abandoned: false },
  ]);
  const { changes, undo, incomplete } = await site.json('changes', '--since', since);
  expect([changes, incomplete]).toEqual([found.map((change) => ({ ...change, abandoned: true })), []]);
  expect(undo.restore).toContain(`--before ${found[1].xid} --timeline 2`);
});

test('goes on from the next backup after a gap, and says what it could not see', async () => {
  const since = await site.now();
  const truncate = async (name: string) => {
    await site.server.query(filled(name));
    await site.server.query(`truncate ${name}`);
    return site.archive();
  };
  await truncate('seen');
  const until = await site.now();
  const [lost, damaged] = [await truncate('lost'), await truncate('unreadable')];
  await site.ok('backup', '--incremental');
  await truncate('seen_again');
  const folder = await site.stored('wal', lost.slice(0, 16));
  const look = async (...args: string[]) => {
    const source = ['--repository', site.repository, '--state', site.state, '--since', since];
    const { changes, incomplete } = await site.json('changes', ...source, ...args);
    return [changes.map(({ tables }: { tables: { name: string }[] }) => tables[0]!.name), incomplete];
  };
  const note = (reason: string) => [expect.stringMatching(`^Changes from .* until .* cannot be seen: .*${reason}`)];
  fs.truncateSync(join(folder, `${damaged}.zst`), 100);
  expect(await look()).toEqual([['seen', 'lost', 'seen_again'], note(`${damaged} .*is damaged`)]);
  fs.rmSync(join(folder, `${lost}.zst`));
  expect(await look()).toEqual([['seen', 'seen_again'], note(`${lost} is missing`)]);
  expect((await look('--until', until))[0]).toEqual(['seen']);
});
