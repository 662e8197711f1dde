import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { describeChange } from '../../src/changes/describe';
import { followUntil, findChanges } from '../../src/changes/find';
import type { Change, ChangeFilter, ChangeSource } from '../../src/changes/types';
import { parseLsn } from '../../src/postgres/lsn';
import { fromIso } from '../../src/text/moment';
import { insertLsn, KEEP_WAL, smallSegments } from '../postgres/wal/support';
import { giveToServerUser, startPostgres, type TestServer } from '../support/postgres';
import { commit, filled, likeliestOf, sourceOf, takeBackup } from './support';

const CATALOGUES = 'pg_class, pg_namespace, pg_inherits, pg_database, pg_proc';

/** Small transactions, savepoints, rollbacks and temporary tables, until stopped. */
async function keepBusy(server: TestServer) {
  const client = await server.connect('shop');
  let rounds = 0;
  let isStopped = false;
  const done = (async () => {
    for (; !isStopped; rounds++) {
      const id = (rounds * 37) % 1000;
      await client.query(`begin; update busy set v = md5(v) where id between ${id} and ${id} + 20; savepoint s;
        delete from busy where id = ${id}; insert into busy values (${id}, repeat('x', 900)); commit`);
      if (rounds % 8 === 0) await client.query('begin; delete from busy where id < 150; rollback');
      await new Promise((resolve) => setTimeout(resolve, 4));
    }
  })();
  return async () => {
    isStopped = true;
    await done;
    return rounds;
  };
}

const CASES: [number, string][] = [
  [11, 'on'],
  [15, 'on'],
  [18, 'off'],
];

describe.each(CASES)('on PostgreSQL %s with wal_compression=%s', (major, compression) => {
  let server: TestServer;
  let source: ChangeSource;
  let changes: Change[];
  /** Each accident's xid, database and description, in order. */
  const expected: [unknown, string, string][] = [];
  const before = { drop: 0n, rename: 0n };
  const oids: Record<string, number> = {};

  const run = async (statements: string[], database = 'shop') => {
    const client = await server.connect(database);
    for (const sql of statements) await client.query(sql);
    await client.end();
  };
  const accident = async (sql: string, description: string, database = 'shop') => {
    // On 15 every accident follows a checkpoint, so it is logged as page images, by each method of the build in turn.
    const methods = await server.value(`select enumvals from pg_settings where name = 'wal_compression'`);
    const method = major === 15 && methods[expected.length % methods.length];
    const setting = method ? `checkpoint; set wal_compression = ${method};` : '';
    expected.push([await commit(server, setting + sql, database), database, description]);
  };

  async function prepare() {
    mkdirSync(join(server.root, 'far'));
    giveToServerUser(join(server.root, 'far'));
    await run([`create tablespace far location '${join(server.root, 'far')}'`], 'postgres');
    await run(['create database shop', 'create database model tablespace far'], 'postgres');
    await run([filled('seed'), `vacuum full ${CATALOGUES}`], 'model');
    const plain = 'busy orders renamed emptied twice purged repriced nested phased routine moved retyped few'.split(
      ' ',
    );
    await run([
      ...plain.map((name) => filled(name)),
      `create schema billing; ${filled('billing.invoices')}; ${filled('billing.lines', 10)}`,
      `create table events (id int, v text) partition by range (id);
       create table events_a partition of events for values from (0) to (80);
       create table events_b partition of events for values from (80) to (160);
       create table events_c partition of events for values from (160) to (1000);
       insert into events select generate_series(0, 299)`,
      `create table toasted (v text); alter table toasted alter v set storage external;
       insert into toasted select repeat('x', 90000) from generate_series(1, 8)`,
      'create materialized view summary as select id from routine; create unique index on summary (id)',
      'analyze orders, repriced',
      `begin; alter table orders rename to never; rollback`,
    ]);
  }

  const routine = () =>
    run([
      'vacuum full routine',
      'cluster routine using routine_pkey',
      'reindex table routine',
      'refresh materialized view concurrently summary',
      'refresh materialized view summary',
      'alter table routine set unlogged',
      'alter table routine set logged',
      'alter table routine set tablespace far',
      'alter table routine set tablespace pg_default',
      'create index spare on routine (v)',
      'drop index spare',
      `create temp table scratch as select * from routine`,
      'delete from scratch',
      'truncate scratch',
      'drop table scratch',
      `begin; ${filled('staging')}; update staging set v = 'w'; truncate staging; drop table staging; commit`,
      'begin; drop table routine cascade; rollback',
      'begin; truncate routine; rollback',
      'begin; savepoint s; delete from routine; drop table routine cascade; rollback to s; commit',
      `begin; delete from routine; prepare transaction 'no'`,
      `rollback prepared 'no'`,
      'delete from few where id in (select id from few limit 20)',
      'update toasted set v = v || 1',
      `vacuum full ${CATALOGUES}`,
      'reindex table pg_class',
      'vacuum pg_class',
      'checkpoint',
    ]);

  async function accidents() {
    await accident('drop table orders', 'dropped table public.orders (about 1,000 rows, 41.0 kB)');
    await run(['alter table renamed rename to "<script>"', 'checkpoint', filled('"two\nlines"'), filled('young')]);
    await accident('truncate emptied', 'truncated public.emptied');
    await accident('delete from purged where id > 250', 'deleted 750 rows from public.purged');
    await routine();
    await accident('drop table "<script>"', 'dropped table public."<script>"');
    await accident('truncate "two\nlines"', 'truncated public."two\\nlines"');
    await accident('drop table young', 'dropped table public.young');
    await accident(`update repriced set v = repeat('z', 1500)`, 'updated 1,000 rows in public.repriced');
    await accident(
      `savepoint a; delete from nested where id <= 60; release a; savepoint b; delete from nested; rollback to b;
       select pg_switch_wal(); savepoint c; delete from nested where id <= 120`,
      'deleted 120 rows from public.nested',
    );
    await accident('cluster twice using twice_pkey; truncate twice', 'truncated public.twice');
    await accident('alter table moved set tablespace far; savepoint s; truncate moved', 'truncated public.moved');
    await accident(
      'delete from retyped where id <= 70; alter table retyped alter id type bigint; delete from retyped where id <= 140',
      'deleted 140 rows from public.retyped; retyped column id of public.retyped',
    );
    await accident('alter table twice drop v, add v text, add w int', 'dropped column v of public.twice');
    await accident(
      'alter table twice alter v type varchar(5), alter w set default 1',
      'retyped column v of public.twice',
    );
    await run([
      'create view plain as select 1 as one',
      'create view spare as select 1',
      `create function f() returns int language sql as 'select 1'`,
    ]);
    await run(['alter view spare rename to unused', 'alter function f rename to g', 'grant select on plain to public']);
    await accident(
      'create or replace view plain as select 2 as one; drop view unused; drop function g',
      'dropped view public.unused, function public.g; changed view public.plain',
    );
    await run([`select lo_from_bytea(0, 'x') from generate_series(1, 150)`]);
    await accident('select lo_unlink(oid) from pg_largeobject_metadata', 'removed 150 large objects');
    await accident(
      'delete from purged; delete from few where id = 999',
      'deleted 251 rows from public.purged, public.few',
    );
    await accident('delete from events where id < 160', 'deleted 160 rows from 2 partitions of public.events');
    await accident('truncate events_c', 'truncated public.events_c of public.events');
    await accident('drop table events', 'dropped table public.events with 3 partitions');
    await accident('drop schema billing cascade', 'dropped schema billing with billing.invoices, billing.lines');

    await run([`begin; savepoint s; drop table phased; prepare transaction 'yes'`]);
    const xid = Number(await server.value('select transaction::text from pg_prepared_xacts'));
    await run(['checkpoint', `commit prepared 'yes'`]);
    expected.push([xid, 'shop', 'dropped table public.phased']);

    await run([`create database copied template model ${major >= 15 ? 'strategy file_copy' : ''}`]);
    await run(['create database logged template model', 'create database fresh']);
    await run(['alter database logged set tablespace pg_default']);
    await accident('truncate seed', 'truncated public.seed', 'logged');
    await run([filled('made')], 'fresh');
    await accident('drop table made', 'dropped table public.made', 'fresh');
    for (const { datname, oid } of await server.query('select datname, oid from pg_database')) oids[datname] = oid;
    before.rename = await insertLsn(server);
    await run(['alter database copied rename to "Copy"']);
    before.drop = await insertLsn(server);
    await run(['drop database "Copy"']);
    expected.push([expect.any(Number), 'Copy', 'dropped database "Copy" with public.seed']);
  }

  beforeAll(async () => {
    const settings = { ...KEEP_WAL, wal_compression: compression, max_prepared_transactions: 2, autovacuum: 'off' };
    server = await startPostgres({ major, settings, initdb: smallSegments(major) });
    await prepare();
    const stop = await keepBusy(server);
    const backup = await takeBackup(server, () => run([`vacuum full ${CATALOGUES}`]));
    await accidents();
    expect(await stop()).toBeGreaterThan(10);
    source = await sourceOf(server, backup);
    const report = await findChanges(source);
    expect(report.stopped).toBeNull();
    changes = report.changes;
  });

  afterAll(() => server?.destroy());

  // An index build or a rewrite leaves an estimate of size on some versions only.
  const brief = (change: Change) =>
    change === changes[0] ? describeChange(change) : describeChange(change).replace(/ \(about .*?\)/, '');
  const found = async (filter: ChangeFilter) => (await findChanges(source, filter)).changes.map(({ xid }) => xid);
  const xidsOf = (pattern: RegExp) => changes.filter((change) => pattern.test(brief(change))).map(({ xid }) => xid);

  test('finds every accident by xid and name, and none of the routine work', () => {
    expect(changes.map((change) => [change.xid, change.database, brief(change)])).toEqual(expected);
    expect(changes.flatMap(({ caveats }) => caveats)).toEqual([]);
    expect(changes.map(({ tables }) => tables[0]?.name)).toContain('two\nlines');
    expect(likeliestOf(changes.slice(0, -1))!.kind).toMatch(/dropped/);
  });

  test('filters by table, database, size and time', async () => {
    expect(await found({ table: 'public.events', database: 'shop' })).toEqual(xidsOf(/events/));
    expect(await found({ table: 'seed' })).toEqual(xidsOf(/seed/));
    expect(await found({ database: 'fresh' })).toEqual(xidsOf(/made/));
    expect(await found({ table: 'purged', minRows: 750 })).toEqual(xidsOf(/750.*purged/));
    expect(await found({ table: 'orders', minRows: 1001 })).toEqual([]);
    expect(await found({ table: 'few', minRows: 20 })).toHaveLength(2);
    const [since, until] = [2, 4].map((index) => fromIso(changes[index].time));
    expect(await found({ since, until })).toEqual(changes.slice(2, 5).map(({ xid }) => xid));
  });

  test('knows the databases at any position', async () => {
    const at = async (end: bigint) =>
      Object.fromEntries(
        (await followUntil(source, end)).catalog.databases
          .all()
          .filter(({ isInvalid }) => !isInvalid)
          .map(({ name, oid }) => [name, oid]),
      );
    const { copied, ...others } = oids;
    expect(await at(before.rename)).toEqual(oids);
    expect(await at(before.drop)).toEqual({ ...others, Copy: copied });
    expect(await at(parseLsn(changes.at(-1)!.lsn))).toEqual(others);
  });
});
