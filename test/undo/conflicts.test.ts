import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { startSite } from '../support/pgtide';
import { giveToServerUser } from '../support/postgres';
import { Twins } from './support';

let twins: Twins;
const rows = async (sql: string) => (await twins.live(sql)).map((row) => Object.values(row).join(' '));
const reasons = ({ conflicts }: { conflicts: { object: string; row: string | null; reason: string }[] }) =>
  conflicts
    .map(({ object, row, reason }) =>
      [object, row, reason.replace(/\. Before the accident.*/, '')].filter(Boolean).join(': '),
    )
    .sort();

beforeAll(async () => {
  twins = new Twins(await startSite());
  await twins.create('');
  await twins.site.serve();
  await twins.site.ok('backup');
});
afterAll(() => twins?.site.destroy());

test('lists each row that a later write is in conflict with, changes nothing, and can skip just those', async () => {
  await twins.live(`
    create table counter (id int primary key, n int, note text); insert into counter select g, 5, '' from generate_series(1, 4) g;
    create table account (id int primary key, email text unique deferrable); insert into account values (1, 'a'), (2, 'b'), (3, 'c');
    create table invoice (id int primary key, account int references account on delete cascade); insert into invoice values (1, 1), (2, 2), (3, 3), (4, 3);
    create table log (what text); insert into log values ('same'), ('same'), ('other')`);
  const xids =
    await twins.accident(`update counter set n = 0; update counter set note = 'lost' where id = 1; delete from account where id < 3; delete from invoice where id = 4;
    insert into account values (8, 'h'), (9, 'i'); update log set what = what || '!'`);
  await twins.live(`update counter set n = n + 5 where id = 1; update counter set note = 'kept' where id = 2; delete from counter where id = 3;
    insert into account values (5, 'a'); delete from account where id = 3; insert into invoice values (9, 9); update log set what = 'new' where what = 'other!'`);
  const harmed = await twins.state();

  const refused = await twins.undo(...xids);
  expect(refused).toMatchObject({ code: 1, applied: false, xid: null, conflictCount: 7 });
  expect(reasons(refused)).toEqual([
    'TABLE public.account: id = 1: Another row has taken its place in account_email_key',
    'TABLE public.account: id = 9: Another row refers to it by invoice_account_fkey',
    'TABLE public.counter: id = 1: Someone has since written to n',
    'TABLE public.counter: id = 3: It has been deleted since, or has another key',
    'TABLE public.invoice: id = 1: The row that it refers to by invoice_account_fkey is in conflict',
    'TABLE public.invoice: id = 4: The row that it refers to by invoice_account_fkey is gone',
    "TABLE public.log: what = 'other!': It has been changed or deleted since",
  ]);
  expect(refused.conflicts).toContainEqual(
    expect.objectContaining({ row: 'id = 1', reason: expect.stringMatching(/it had n = 5, note = ''$/) }),
  );
  expect(await twins.state()).toEqual(harmed);

  const { tables, xid } = await twins.undo(...xids, '--skip-conflicts');
  expect(tables).toContainEqual({ schema: 'public', name: 'counter', inserted: 0, updated: 3, deleted: 0, merged: 2 });
  expect(await rows('select * from counter order by 1')).toEqual(['1 5 ', '2 5 kept', '4 5 ']);
  expect(await rows('select * from account order by 1')).toEqual(['2 b', '5 a', '9 i']);
  expect(await rows('select * from invoice order by 1')).toEqual(['2 2', '9 9']);
  expect(await rows('select * from log order by 1')).toEqual(['new', 'same', 'same']);

  const again = await twins.site.run('undo', '--yes', '--skip-conflicts', ...xids);
  expect(again).toMatchObject({ code: 1, stderr: expect.stringContaining(`undone already, by transaction ${xid}`) });
  await twins.undo(String(xid));
  expect(await twins.state()).toEqual(harmed);
});

test('brings a constraint back as far as later rows allow, and moves a restarted sequence forward only', async () => {
  await twins.live(`create table parent (id int primary key); insert into parent values (1);
    create table child (id serial primary key, parent int references parent, name text not null); insert into child (parent, name) values (1, 'a'), (1, 'b')`);
  const xids = await twins.accident(
    'drop table parent cascade; alter table child drop name; alter sequence child_id_seq restart',
  );
  await twins.live('insert into child values (50, 2)');
  const report = await twins.undo(...xids, '--skip-conflicts');
  expect(reasons(report)).toEqual([
    expect.stringMatching(/child.name: .*cannot be NOT NULL/),
    expect.stringMatching(/child_parent_fkey.*NOT VALID/),
  ]);
  expect(await rows('select * from child order by 1')).toEqual(['1 1 a', '2 1 b', '50 2 ']);
  expect(
    await rows(
      `select convalidated, nextval('child_id_seq') > 2 from pg_constraint where conname = 'child_parent_fkey'`,
    ),
  ).toEqual(['false true']);
});

test('refuses to merge into a table that was made anew, and gives the old rows in a side schema', async () => {
  await twins.live(
    `create type size as enum ('big'); create table users (id serial primary key, size size); insert into users (size) values ('big'), (null)`,
  );
  const xids = await twins.accident('drop table users; drop type size', 'create table users (id serial primary key)');
  await twins.live('insert into users default values');
  for (const some of [xids, xids.slice(0, 1)]) {
    const report = await twins.undo(...some, '--skip-conflicts');
    expect(report).toMatchObject({ code: 1, applied: false });
    expect(reasons(report)).toContainEqual(expect.stringMatching(/^TABLE public.users: .*made anew.*--into/));
  }
  await twins.undo(xids[0]!, '--into', 'Old "one"');
  expect(await rows('select * from "Old ""one""".users order by 1')).toEqual(['1 big', '2 ']);
  expect(await rows('select * from users')).toEqual(['1']);
});

test('gives a schema that was made anew its old grants', async () => {
  await twins.live('create schema app; grant usage on schema app to public; create table app.t as select 1 as n');
  const [xid] = await twins.accident('drop schema app cascade', 'create schema app');
  await twins.undo(xid!);
  expect(await rows(`select n, has_schema_privilege('public', 'app', 'usage') from app.t`)).toEqual(['1 true']);
});

test('undoes only the tables that are named, also after a later drop was undone, and names what it cannot put back', async () => {
  await twins.live(`create table kept (n int); create table trail (n int); insert into kept values (1), (2);
    create unlogged table cache as select 1 as n; create collation plain from "C"`);
  const [emptied, dropped] = await twins.accident(
    'delete from kept where n = 1; insert into trail values (1)',
    'drop table kept, cache; drop collation plain',
  );
  const { warnings } = await twins.undo(dropped!);
  expect(warnings.join('\n')).toMatch(/unlogged.*public.cache(.|\n)*cannot make collation public.plain again/);
  await twins.undo(emptied!, '--table', 'kept');
  expect([await rows('select * from kept order by 1'), await rows('table trail')]).toEqual([['1', '2'], ['1']]);
});

test('takes back a script from among other writes, by the command that changes prints', async () => {
  const { site } = twins;
  await twins.live(
    'create table stock as select g as id, 0 as n from generate_series(1, 300) g; alter table stock add primary key (id); analyze stock',
  );
  const since = await site.now();
  const [script, application] = [await site.server.connect('live'), await site.server.connect('live')];
  for (let id = 1; id <= 200; id++) {
    await script.query(`delete from stock where id = ${id}`);
    if (id % 5 === 0) await application.query(`update stock set n = n + 1 where id in (${id + 1}, 300)`);
  }
  const { undo, incident } = await site.json('changes', '--since', since, '--table', 'stock');
  expect(incident).toMatchObject({ transactions: 200, rows: 200, xids: null });
  expect((await twins.undo(...undo.undo.split(' --config')[0].split(' ').slice(2))).undone).toHaveLength(200);
  expect(await rows('select count(*), sum(n) from stock')).toEqual(['300 80']);
  expect(await site.json('changes', '--since', since, '--table', 'stock')).toMatchObject({
    changes: [{ undoneBy: expect.any(Number) }],
    likeliest: null,
    undo: null,
  });
});

describe('partitions', () => {
  const partitioned = (
    name: string,
  ) => `create table ${name} (id int, state text, note text, primary key (id, state)) partition by list (state);
    create table ${name}_a partition of ${name} for values in ('a'); create table ${name}_b partition of ${name} for values in ('b');
    create table ${name}_rest partition of ${name} default; insert into ${name} select g, 'a', 'old' from generate_series(1, 5) g`;

  test('takes back both halves of a move or neither, and names a row that no longer fits its partition', async () => {
    await twins.live(`${partitioned('job')}; insert into job values (6, 'z', 'old')`);
    const xids = await twins.accident(`update job set state = 'b' where id < 6; delete from job where id = 6`);
    await twins.live(`update job set note = 'between' where id = 4`);
    xids.push(...(await twins.accident(`update job set state = 'c' where id > 3`)));
    await twins.live(`update job set note = 'later' where id = 1; insert into job values (2, 'a', 'rival');
      create table job_z partition of job for values in ('z')`);
    const report = await twins.undo(...xids, '--skip-conflicts');
    expect(reasons(report)).toContainEqual(expect.stringMatching(/id = 6.*bounds that its partition has by now/));
    expect(await rows('select * from job order by 1, 2')).toEqual([
      '1 b later',
      '2 a rival',
      '2 b old',
      '3 a old',
      '4 c between',
      '5 a old',
    ]);
  });

  test('brings back a partition that has partitions, with the rows that have gone to the default one', async () => {
    await twins.live(`create table sale (id int, region int) partition by range (id); create table sale_rest partition of sale default;
      create table sale_1 partition of sale for values from (0) to (10) partition by list (region);
      create table sale_1_1 partition of sale_1 for values in (1); insert into sale values (1, 1), (20, 1)`);
    const xids = await twins.accident('drop table sale_1');
    await twins.live('insert into sale values (3, 1)');
    await twins.undo(...xids);
    expect(await rows('select tableoid::regclass, id from sale order by 2')).toEqual([
      'sale_1_1 1',
      'sale_1_1 3',
      'sale_rest 20',
    ]);
  });

  test('does not give up the values of a column for a row that has moved, or guess how to convert later ones', async () => {
    await twins.live(`${partitioned('task')}; create table price (id int primary key, at timestamp, net numeric(8, 2), n int);
      insert into price values (1, '2026-01-01 10:00', 1.5, 1)`);
    const xids = await twins.accident(`alter table task drop note; set local timezone = 'Europe/Berlin';
      alter table price alter at type timestamptz, alter net type numeric(10, 4), alter n type bigint`);
    await twins.live(`update task set state = 'b' where id = 1; insert into price values (2, now(), 1.2345, 2)`);
    const report = await twins.undo(...xids);
    expect(report).toMatchObject({ code: 1, applied: false });
    expect(reasons(report)).toEqual([
      expect.stringMatching(/^COLUMN public.price.at: .*by a time zone/),
      expect.stringMatching(/^COLUMN public.price.net: .*rounded/),
      expect.stringMatching(/^TABLE public.task: .*another key/),
    ]);
  });
});

test.each([
  [
    'a foreign key on the default of a later column',
    'create table p (id int primary key); insert into p values (1), (2); create table t (id int primary key); insert into t values (1), (2)',
    'delete from t where id = 1',
    'alter table t add p int default 1 references p; update t set p = 2; delete from p where id = 1',
    /would break the constraint t_p_fkey/,
  ],
  [
    'a foreign key on a generated column',
    `create table p (k text primary key); insert into p values ('a1'), ('b1'), ('b2');
     create table t (id int primary key, x text, y text, k text generated always as (x || y) stored references p); insert into t values (1, 'a', '1')`,
    `update t set x = 'b'`,
    `update t set y = '2'`,
    /would break the constraint t_k_fkey/,
  ],
  [
    'a deferrable constraint under which nulls are equal',
    'create table t (id int primary key, u int unique nulls not distinct deferrable); insert into t values (1, null)',
    'delete from t',
    'insert into t values (2, null)',
    /would break the constraint t_u_key/,
  ],
])('changes nothing if it would break %s', async (_, schema, accident, later, reason) => {
  await twins.live(`drop table if exists t, p; ${schema}`);
  const xids = await twins.accident(accident);
  await twins.live(later);
  const harmed = await twins.state();
  expect(reasons(await twins.undo(...xids, '--skip-conflicts'))).toEqual([expect.stringMatching(reason)]);
  expect(await twins.state()).toEqual(harmed);
});

test('names the rows whose old text a type would now read in another way', async () => {
  await twins.live(`create type state as enum ('new', 'paid'); create type pair as (a int, b int);
    create table bill (id int primary key, states state[], pair pair); insert into bill values (1, '{paid}', null), (2, '{new}', (1, 2)), (3, '{new}', null)`);
  const xids = await twins.accident('delete from bill');
  await twins.live(
    `alter type state rename value 'paid' to 'settled'; alter type pair drop attribute a, add attribute c int`,
  );
  await twins.live(`alter type state add value 'paid'`);
  expect(reasons(await twins.undo(...xids, '--skip-conflicts'))).toEqual([
    expect.stringMatching(/id = 1: The type of states has been altered/),
    expect.stringMatching(/id = 2: The type of pair has been altered/),
  ]);
  expect(await rows('select id from bill')).toEqual(['3']);
});

test('reads equal rows through a rewrite, in a new tablespace, under an odd index and serializable isolation', async () => {
  const location = join(twins.site.server.root, 'space');
  mkdirSync(location);
  giveToServerUser(location);
  await twins.live(`create tablespace later location '${location}'`);
  await twins.live(`alter database live set default_transaction_isolation = serializable; create table setting as select 0 as n;
    create function least_n() returns int immutable language sql as 'select n from public.setting';
    create table alike (n int, note text) tablespace later; create index on alike (n) where n > least_n(); insert into alike values (1, 'a'), (1, 'b'), (3, 'c')`);
  const xids = await twins.accident('update alike set n = 2', 'alter table alike drop note, set tablespace pg_default');
  await twins.live('insert into alike values (2), (2)');
  expect(await twins.undo(...xids)).toMatchObject({ applied: true });
  expect(await rows('select * from alike order by 1, 2')).toEqual(['1 a', '1 b', '2 ', '2 ', '3 c']);
  expect(await rows(`select tablespace from pg_tables where tablename = 'alike'`)).toEqual(['later']);
});
