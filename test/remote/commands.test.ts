// No serve runs here, so each command streams for itself.
import {
  closeSync,
  existsSync,
  openSync,
  readFileSync,
  renameSync,
  symlinkSync,
  unlinkSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { NO_SCHEDULES, Site } from '../support/pgtide';
import { fails, folderIn } from '../support/recovery';
import { admit, remoteInit, startServer } from './site';

const DIGEST = `select md5(string_agg(t::text, '' order by n)) from spaced t`;
let site: Site;
/** Keeps the embedded server up, which each command would start anew. */
let temporal: Awaited<ReturnType<Site['temporal']>>;

beforeAll(async () => {
  site = new Site(
    await startServer({
      major: 15,
      initdb: ['--data-checksums'],
      settings: { autovacuum: 'off', allow_in_place_tablespaces: 'on' },
    }),
  );
  const { server } = site;
  await server.query(`create tablespace other location '${folderIn(site, 'other')}'`);
  await server.query(
    `create table spaced tablespace other as select n, md5(n::text) || repeat('a', 300) as text from generate_series(1, 40000) n`,
  );
  await server.query('vacuum freeze spaced');
  await server.query(`create tablespace inside location ''`);
  await server.query('alter table ledger set tablespace inside');
});
afterAll(async () => {
  await temporal?.close();
  await site?.destroy();
});

test('init prints what is missing, and works once exactly that has been done', async () => {
  const { server } = site;
  await server.query(`create role "Keeper" login password 'se:cret'`);
  await admit(server, 'host all "Keeper" 127.0.0.1/32 scram-sha-256', 'host replication "Keeper" 127.0.0.1/32 reject');
  const password = join(server.root, 'password');
  writeFileSync(password, 'se:cret\n');
  const init = remoteInit(site, `postgres://Keeper@127.0.0.1:${server.port}/postgres`);
  const settings = () => server.query('select name, setting from pg_file_settings');
  const before = await settings();

  expect(await fails(site.run(...init))).toContain('asks for a password');
  init.push('--password-file', password);
  const grants = (await fails(site.run(...init))).match(/^ {2}.*;$/gm)!;
  expect(grants).toHaveLength(4);
  for (const grant of grants) await server.query(grant);
  const [rule] = (await fails(site.run(...init))).match(/host replication .*/)!;
  expect([existsSync(site.repository), await server.query('table pg_replication_slots')]).toEqual([false, []]);
  await admit(server, rule);

  const { stdout } = await site.ok(...init);
  expect(stdout).toContain('max_slot_wal_keep_size');
  expect(readFileSync(site.config, 'utf8')).not.toContain('se:cret');
  expect(await settings()).toEqual(before);
  site.configure({ page: 'off' }, NO_SCHEDULES);
  temporal = await site.temporal();
});

test('a second backup host is kept from the slot of the first', async () => {
  const other = [
    '--config',
    join(site.server.root, 'other.yaml'),
    '--repository',
    join(site.server.root, 'other-repo'),
  ];
  expect(await fails(site.run(...remoteInit(site, site.server.url), ...other))).toContain('--slot');
});

test('an incremental backup stores the pages that changed, and a copy has the rows of each moment', async () => {
  const { server } = site;
  await site.write();
  const full = await site.json('backup');
  await server.query(`update spaced set text = 'b' where n % 5000 = 0`);
  const incremental = await site.json('backup');
  expect([full.warnings, incremental.kind]).toEqual([[], 'incremental']);
  expect(incremental.storedBytes).toBeLessThan(full.storedBytes / 10);
  await site.write();
  await site.ok('mark', 'two');
  await site.write();

  const copy = await site.copy('--name', 'two');
  expect([await site.rows(copy), await copy.value(DIGEST)]).toEqual([[1, 2], await server.value(DIGEST)]);
  await copy.destroy();
  expect(await site.rowsAt()).toEqual([1, 2, 3]);
  await site.ok('verify');
});

test('a recovery in place is refused, with the way to do it', async () => {
  expect(await fails(site.run('restore', '--yes'))).toMatch(/is remote[^]*--to DIR/);
});

test('changes finds an accident, rescue gives its table, and undo takes it back once', async () => {
  const { server } = site;
  site.configure({}, { url: server.url });
  const before = await server.value(DIGEST);
  const xid = await server.value('with gone as (delete from spaced where n > 30000) select txid_current()');
  await site.write();
  expect((await site.json('changes')).undo).toMatchObject({
    restore: expect.stringContaining(`--before ${xid} --to`),
    rewind: null,
  });
  const out = join(server.root, 'spaced.sql');
  await site.ok('rescue', '--table', 'spaced', '--before', xid, '--out', out);
  expect(readFileSync(out, 'utf8')).toMatch(/^39999\t/m);
  await site.ok('undo', xid, '--yes');
  expect([await server.value(DIGEST), await site.rows()]).toEqual([before, [1, 2, 3, 4]]);
  expect(await fails(site.run('undo', xid, '--yes'))).toContain('undone already');
  await site.ok('drill');
});

test('a folder of tables that the server does not send fails the backup', async () => {
  const { server } = site;
  const [folder, away] = [join(server.pgdata, 'base/1'), join(server.root, 'away')];
  renameSync(folder, away);
  symlinkSync(away, folder);
  expect(await fails(site.run('backup'))).toMatch(/left some of its data out.*base\/1/);
  unlinkSync(folder);
  renameSync(away, folder);
});

test('a page that fails its checksum is named, and the backup is kept', async () => {
  const { server } = site;
  await server.query('create table spoilt as select generate_series(1, 1000); checkpoint');
  const path = await server.value(`select pg_relation_filepath('spoilt')`);
  const fd = openSync(join(server.pgdata, path), 'r+');
  writeSync(fd, 'X', 8000);
  closeSync(fd);
  expect((await site.json('backup')).warnings).toContainEqual(expect.stringContaining(path));
});

test('settings that lie outside the data directory reach a copy', async () => {
  const { server } = site;
  const outside = join(server.root, 'outside.conf');
  await server.query('drop table spoilt; checkpoint');
  writeFileSync(outside, 'work_mem = 7MB\n');
  writeFileSync(join(server.pgdata, 'postgresql.conf'), `include '${outside}'\n`, { flag: 'a' });
  await admit(server);
  expect((await site.json('backup')).warnings).toEqual([]);
  unlinkSync(outside);
  const copy = await site.copy();
  expect(await copy.value('show work_mem')).toBe('7MB');
  await copy.destroy();
});
