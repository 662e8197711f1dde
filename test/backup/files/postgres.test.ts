import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import type { CopyFilesOptions } from '../../../src/backup/files/copy';
import { readControl } from '../../../src/postgres/control';
import { parseLsn } from '../../../src/postgres/lsn';
import { type BackupRecord, newBackupId } from '../../../src/repository/backups';
import { openBackup } from '../../../src/repository/read-backup/read';
import type { Store } from '../../../src/repository/store';
import type { RestoreOptions } from '../../../src/restore/files/restore';
import {
  copy,
  finish,
  flipByte,
  intercepted,
  MIB,
  newFolder,
  newStore,
  PAGE,
  patch,
  restore,
  write,
} from '../../support/backup-files';
import {
  asServerUser,
  attachPostgres,
  freePort,
  startPostgres,
  type TestServer,
  waitFor,
} from '../../support/postgres';

let server: TestServer;
let store: Store;

beforeAll(async () => {
  // The restored copies read WAL straight from this server's folder, so none may be recycled.
  const settings = { wal_keep_size: '4GB', autovacuum: 'off', shared_buffers: '1MB', max_locks_per_transaction: 256 };
  server = await startPostgres({ settings, initdb: ['--data-checksums', '--wal-segsize=1'] });
  store = await newStore();
  await server.query(`create tablespace space location '${newFolder()}'`);
  await server.query('create extension amcheck');
});
afterAll(() => server?.destroy());

/** A backup through PostgreSQL's own calls. `meanwhile` runs after the files are listed and before any is read. */
async function backUp(options: Partial<CopyFilesOptions> = {}, meanwhile?: () => Promise<unknown>) {
  const [id, session] = [newBackupId(), await server.connect()];
  const startLsn = parseLsn((await session.query(`select pg_backup_start('test', true) as lsn`)).rows[0].lsn);
  const { version, catalogVersion, pageSize, blocksPerFile } = await readControl(server.pgdata);
  const watched = intercepted(store, async (_method, key, call) => {
    if (key.includes('attempt-')) await meanwhile?.();
    return call();
  });
  const checksums = { startLsn, pageSize, blocksPerFile };
  const copied = await copy(watched, server.pgdata, { id, version, catalogVersion, checksums, ...options });
  const control = await readControl(server.pgdata);
  const { labelfile, spcmapfile } = (await session.query('select * from pg_backup_stop(false)')).rows[0];
  await session.end();
  return finish(store, id, copied, [
    { path: 'global/pg_control', data: control.bytes },
    { path: 'backup_label', data: Buffer.from(labelfile) },
    { path: 'tablespace_map', data: Buffer.from(spcmapfile) },
  ]);
}

/** Restores, replays to the end of the backup or else to a restore point, and gives the open copy to `inspect`. */
async function recover<T>(
  backup: BackupRecord,
  inspect: (copy: TestServer) => Promise<T>,
  options: Partial<RestoreOptions> & { until?: string } = {},
) {
  const { pgdata, tablespaces } = await restore(store, backup, options);
  const port = await freePort();
  const settings = [
    `restore_command = 'cp ${server.pgdata}/pg_wal/%f %p'`,
    options.until ? `recovery_target_name = '${options.until}'` : `recovery_target = immediate`,
    `recovery_target_action = promote`,
    `port = ${port}`,
  ];
  write(pgdata, {
    'postgresql.auto.conf': `${settings.join('\n')}\n`,
    'recovery.signal': '',
    'global/pg_control': (await (await openBackup(store, backup)).read('global/pg_control'))!,
  });
  if (asServerUser.uid) execFileSync('chown', ['-R', `${asServerUser.uid}`, pgdata, ...Object.values(tablespaces)]);
  const restored = attachPostgres({ pgdata, bin: server.bin, port });
  try {
    await restored.start();
    await waitFor('the copy to be promoted', async () => !(await restored.value('select pg_is_in_recovery()')));
    return await inspect(restored);
  } finally {
    await restored.stop('immediate');
  }
}

/** A digest of each table's rows, and the definition of each index once amcheck has held it against its table. */
function contents(of: TestServer): Promise<unknown[]> {
  return of.query(`
    select relname, case relkind
      when 'r' then query_to_xml(format('select count(*), md5(string_agg(t::text, '''' order by t::text)) from %I t', relname), false, true, '')::text
      else bt_index_check(oid, true)::text || pg_get_indexdef(oid) end
    from pg_class where relnamespace = 'public'::regnamespace and relkind in ('r', 'i') order by 1`);
}

const fill = (table: string, rows: number) =>
  `insert into ${table} select g, md5(g::text) from generate_series((select coalesce(max(id), 0) + 1 from ${table}), (select coalesce(max(id), 0) + ${rows} from ${table})) g`;

test('every table and index is right after each restore in a chain, with random DDL, DML and vacuum in between', async () => {
  const steps = (t: string, n: number): string[][] => [
    [fill(t, 500 * n)],
    [`update ${t} set note = md5(note) where id % ${n * 37} = 0`],
    [`delete from ${t} where id > ${n * 300}`, `vacuum ${t}`],
    [`delete from ${t}`, `vacuum ${t}`],
    [`delete from ${t} where id > 100`, `vacuum ${t}`, fill(t, 900 * n)],
    [`vacuum (freeze) ${t}`],
    [`vacuum full ${t}`],
    [`truncate ${t}`, fill(t, 100 * n)],
    [`create index on ${t} (note)`],
    [`reindex table ${t}`],
    [`alter table ${t} set tablespace ${n % 2 ? 'space' : 'pg_default'}`],
    [`drop table ${t}`, `create table ${t} (id int primary key, note text)`, fill(t, 200 * n)],
  ];
  const step = fc.tuple(fc.constantFrom('a', 'b', 'c'), fc.integer({ min: 1, max: 9 }), fc.nat(11));
  const script = fc.sample(fc.noBias(step), { seed: 11, numRuns: 50 }).map(([table, n, kind]) => steps(table, n)[kind]);
  const session = await server.connect();
  const run = async (count: number) => {
    for (const sql of script.splice(0, count).flat()) await session.query(sql);
  };
  for (const table of 'abc')
    await session.query(`create table ${table} (id int primary key, note text); ${fill(table, 20_000)}`);

  let parent: BackupRecord = await backUp();
  const root = newFolder();
  const standing = {
    pgdata: join(root, 'data'),
    tablespaces: { [parent.tablespaces[0].oid]: join(root, 'space') },
    delta: true,
  };
  for (let round = 0; round < 5; round++) {
    await run(7);
    parent = await backUp({ parent }, () => run(3));
    fs.rmSync(join(standing.pgdata, 'pg_wal'), { recursive: true, force: true });
    expect(await recover(parent, contents, round < 4 ? standing : {})).toEqual(await contents(server));
  }
  await session.query('drop table a, b, c');
});

test('deleted rows do not return when vacuum has shortened their file', async () => {
  await server.query(`create table shortened (id int, note text); ${fill('shortened', 30_000)}`);
  const parent = await backUp();
  await server.query('delete from shortened where id > 99');
  await server.query('vacuum shortened');
  const sql = `select count(*)::int, pg_relation_size('shortened')::int as size from shortened`;
  expect(await recover(await backUp({ parent }), (copy) => copy.query(sql))).toEqual([{ count: 99, size: PAGE }]);
});

test('when half of 2,000 tables are dropped during the copy, the other half come back', async () => {
  const each = (sql: string, by = 1) =>
    server.query(`do $$ begin for n in 1..2000 by ${by} loop execute format('${sql}', n); end loop; end $$`);
  await each('create table t%1$s as select %1$s as n');
  const backup = await backUp({}, async () => {
    await each('drop table t%s', 2);
    await server.query('checkpoint');
  });
  expect(backup.copied.state.vanished.size).toBeGreaterThanOrEqual(1000);
  const restored = await recover(backup, contents);
  expect(restored).toEqual(await contents(server));
  expect(restored.length).toBeGreaterThanOrEqual(1000);
  await each('drop table if exists t%s');
});

describe('data page checksums', () => {
  test('raise no alarm under write load', async () => {
    await server.query(`create table busy (id int primary key, note text); ${fill('busy', 20_000)}`);
    const session = await server.connect();
    let [writing, updates] = [true, 0];
    const load = (async () => {
      while (writing) await session.query(`update busy set note = md5(note) where id % 50 = ${updates++ % 50}`);
    })();
    const backup = await backUp({ maxRate: 40 * MIB }).finally(() => (writing = false));
    await load;
    expect(updates).toBeGreaterThan(1);
    expect(backup.copied.badPages).toEqual([]);
  });

  test('name each bad page by relation and block, in every backup that holds it', async () => {
    await server.query(`create table spoilt (id int, note text); ${fill('spoilt', 30_000)}; checkpoint`);
    const [{ path, ...relation }] = await server.query(`
      select pg_relation_filepath('spoilt') as path, pg_relation_filenode('spoilt') as "fileNumber", oid as database
      from pg_database where datname = current_database()`);
    const file = join(server.pgdata, path);
    // A second segment that repeats the first page: sound bytes in the wrong place.
    fs.writeFileSync(`${file}.1`, fs.readFileSync(file).subarray(0, PAGE));
    flipByte(file, 3 * PAGE + 5000);
    patch(file, 140 * PAGE, Buffer.alloc(512, 0xff));
    patch(file, 141 * PAGE, Buffer.alloc(512));
    patch(file, 142 * PAGE, Buffer.alloc(PAGE));
    const expected = [
      ...[3, 140, 141].map((block) => ({ ...relation, path, block })),
      { ...relation, path: `${path}.1`, block: 131072 },
    ];

    const parent = await backUp();
    expect(parent.copied).toMatchObject({ badPages: expected, badPageCount: 4 });
    expect((await backUp({ parent })).copied.badPages).toEqual(expected);
  });

  test('excuse a page that was read while it was half written', async () => {
    const file = join(server.pgdata, await server.value(`select pg_relation_filepath('spoilt')`));
    const mending = intercepted(store, (_method, key, call) => {
      if (key.endsWith('index-001-000001.zst')) flipByte(file, 3 * PAGE + 5000);
      return call();
    });
    const { badPages } = (await backUp({ store: mending })).copied;
    expect(badPages.map(({ block }) => block)).toEqual([140, 141, 131072]);
  });
});
