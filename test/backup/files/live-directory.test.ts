import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { PageMap } from '../../../src/postgres/wal/page-map';
import {
  addTablespace,
  backUp,
  fakeCluster,
  intercepted,
  MIB,
  newFolder,
  newStore,
  noise,
  objects,
  PAGE,
  patch,
  restore,
  settle,
  snapshot,
  VERSION_FOLDER,
  write,
} from '../../support/backup-files';
import fs from 'node:fs';

/** Backs up, making `change` after the files are listed and before any is read. */
async function backUpWhile(pgdata: string, change: () => void) {
  const store = await newStore();
  const changing = intercepted(store, (method, key, call) => {
    if (method === 'create' && key.includes('attempt-')) change();
    return call();
  });
  return { store, backup: await backUp(changing, pgdata) };
}

const filesIn = (root: string) =>
  Object.keys(snapshot(root))
    .filter((path) => !path.endsWith('/'))
    .sort();

test('files that vanish, grow, shrink or are replaced leave their neighbours whole', async () => {
  const pgdata = fakeCluster({
    'base/5/1': noise('1', PAGE),
    'base/5/2': noise('2', PAGE),
    'base/5/3': noise('3', 2 * PAGE),
    'base/5/4': noise('4', PAGE),
    'base/5/5': noise('5', 2 * MIB),
    'base/5/6': noise('6', PAGE),
    'base/6/1': 'dropped with its database',
    'log/today': 'short',
    'postgresql.auto.conf': 'a = 1\n',
    'pg_logical/replorigin_checkpoint': 'the longer, earlier one',
  });
  const { store, backup } = await backUpWhile(pgdata, () => {
    for (const path of ['base/5/1', 'base/5/5', 'base/6']) fs.rmSync(join(pgdata, path), { recursive: true });
    fs.truncateSync(join(pgdata, 'base/5/3'), PAGE);
    fs.appendFileSync(join(pgdata, 'base/5/4'), noise('more', PAGE));
    fs.appendFileSync(join(pgdata, 'log/today'), Buffer.alloc(9 * MIB));
    write(pgdata, { new: 'a = 1\nb = 2\n', 'pg_logical/replorigin_checkpoint': 'later' });
    fs.renameSync(join(pgdata, 'new'), join(pgdata, 'postgresql.auto.conf'));
  });
  const expected = fakeCluster({
    'base/5/2': noise('2', PAGE),
    'base/5/3': Buffer.concat([noise('3', PAGE), Buffer.alloc(PAGE)]),
    'base/5/4': noise('4', PAGE),
    'base/5/5': Buffer.alloc(2 * MIB),
    'base/5/6': noise('6', PAGE),
    'log/today': 'short',
    'postgresql.auto.conf': 'a = 1\nb = 2\n',
    'pg_logical/replorigin_checkpoint': 'later',
  });
  expect(snapshot((await restore(store, backup)).pgdata)).toEqual({ ...snapshot(expected), 'base/6/': '' });
});

test('a file that cannot be read fails the backup', async () => {
  const pgdata = fakeCluster({ 'base/5/1': noise('1', PAGE) });
  const change = () => {
    fs.rmSync(join(pgdata, 'base/5/1'));
    fs.mkdirSync(join(pgdata, 'base/5/1'));
  };
  await expect(backUpWhile(pgdata, change)).rejects.toThrow(/Could not read .*base\/5\/1: EISDIR/);
});

describe('a lost disk does not pass for deleted files', () => {
  test('the data directory, before or during the copy', async () => {
    const pgdata = fakeCluster({ 'base/5/1': 'x' });
    const unmount = () => {
      fs.renameSync(pgdata, `${pgdata}.lost`);
      fs.mkdirSync(pgdata);
    };
    await expect(backUpWhile(pgdata, unmount)).rejects.toThrow(`files in ${pgdata} are not there`);
    await expect(backUp(await newStore(), pgdata)).rejects.toThrow(`files in ${pgdata} are not there`);
  });

  test('a tablespace, before or during the copy', async () => {
    const pgdata = fakeCluster();
    const location = addTablespace(pgdata, 16400, { '5/1': 'x' });
    const unmount = () => fs.rmSync(join(location, VERSION_FOLDER), { recursive: true });
    await expect(backUpWhile(pgdata, unmount)).rejects.toThrow(/pg_tblspc\/16400\/PG_18_1 are not there/);
    await expect(backUp(await newStore(), pgdata)).rejects.toThrow(`${location}/PG_18_1 are not there`);
  });

  test('but a tablespace may be dropped', async () => {
    const pgdata = fakeCluster();
    const location = addTablespace(pgdata, 16400, { '5/1': 'x' });
    const { store, backup } = await backUpWhile(pgdata, () => {
      fs.rmSync(join(location, VERSION_FOLDER), { recursive: true });
      fs.rmSync(join(pgdata, 'pg_tblspc/16400'));
    });
    expect(filesIn((await restore(store, backup)).pgdata)).toEqual(['PG_VERSION']);
  });
});

test("what PostgreSQL rebuilds, and pgtide's own folders, are left out", async () => {
  const kept = ['base/5/10_init', 'base/5/11', 'base/5/11.1', 'base/5/11_vm', 'base/5/pg_filenode.map', 'log/t1_2'];
  const leftOut = [
    ...[
      'postmaster.pid',
      'backup_label.old',
      'standby.signal',
      'pg_wal/000000010000000000000001',
      'pg_replslot/a/state',
    ],
    ...['base/pgsql_tmp/x', 'base/5/pg_internal.init.7', 'base/5/t3_99', 'base/5/10', 'base/5/10.1', 'base/5/10_fsm'],
    ...['pgtide/spool/x', 'pgtide-aside-1/base/5/1', 'lost+found/1'],
  ];
  const pgdata = fakeCluster(Object.fromEntries([...kept, ...leftOut].map((path) => [path, path])));
  addTablespace(pgdata, 16400, { '5/1': 'once', '5/t1_1': 'temporary' }, join(pgdata, 'inner'));
  write(addTablespace(pgdata, 16401, { '5/2': 'ours' }), { 'PG_17_1/5/2': "another version's" });
  write(pgdata, { 'pg_tblspc/16402/PG_18_1/5/3': 'in place' });

  const store = await newStore();
  const backup = await backUp(store, pgdata);
  const restored = (await restore(store, backup)).pgdata;
  const spaces = ['16400/PG_18_1/5/1', '16401/PG_18_1/5/2', '16402/PG_18_1/5/3'].map((path) => `pg_tblspc/${path}`);
  expect(filesIn(restored)).toEqual(['PG_VERSION', ...kept, ...spaces]);
  expect(snapshot(restored)).toMatchObject({ 'pg_wal/': '', 'pg_replslot/': '' });
  expect(backup.tablespaces.map(({ oid }) => oid)).toEqual([16400, 16401]);
  expect(backup.warnings).toEqual([]);
});

test("links to files and to the cluster's folders are followed, and all else that is left out is reported", async () => {
  const [store, pgdata, outside] = [await newStore(), fakeCluster(), newFolder()];
  write(outside, { 'base/5/1': 'rows', 'hba.conf': 'rules', 'logs/today': 'lines' });
  const links = { base: 'base', 'pg_hba.conf': 'hba.conf', log: 'logs', dangling: 'nothing', 'base/loop': 'base' };
  for (const [name, target] of Object.entries(links)) fs.symlinkSync(join(outside, target), join(pgdata, name));
  execFileSync('mkfifo', [join(pgdata, 'pipe')]);
  fs.writeFileSync(Buffer.concat([Buffer.from(`${pgdata}/latin`), Buffer.from([0xe9])]), 'x');
  write(pgdata, { 'real\ufffd': 'a name that is UTF-8' });

  const backup = await backUp(store, pgdata);
  expect(filesIn((await restore(store, backup)).pgdata)).toEqual([
    'PG_VERSION',
    'base/5/1',
    'pg_hba.conf',
    'real\ufffd',
  ]);
  expect(backup.warnings.toSorted()).toEqual([
    './latin\ufffd is not in the backup: its name is not UTF-8.',
    'base/loop is not in the backup: it links to a folder above it.',
    'dangling is not in the backup: it is a link to nothing.',
    'log is not in the backup: it is a link, and not to a file or to a folder of the cluster.',
    'pipe is not in the backup: it is neither a file nor a folder.',
  ]);
});

test('a rate limit holds the copy back, and a cancelled copy stops and leaves no part', async () => {
  const [store, pgdata] = [await newStore(), fakeCluster({ 'base/5/1': noise('1', 4 * MIB) })];
  const started = performance.now();
  await backUp(store, pgdata, { maxRate: 8 * MIB });
  expect(performance.now() - started).toBeGreaterThan(390);

  const [id, cancel] = ['20260101T000000Z-0001', new AbortController()];
  const progress = ({ doneBytes = 0 }) => void (doneBytes >= MIB && cancel.abort(new Error('cancelled')));
  await expect(backUp(store, pgdata, { id }, { signal: cancel.signal, progress })).rejects.toThrow('cancelled');
  expect(objects(store, id, 'part-')).toEqual([]);
});

test('a file that is written after the page map was made gets no stamp, so the next backup reads it', async () => {
  const store = await newStore();
  const pgdata = fakeCluster({ 'base/5/16384': noise('table', 4 * PAGE) });
  await settle(pgdata);
  const first = await backUp(store, pgdata);
  const map = new PageMap();
  map.add(Uint32Array.of(0, 0, 0, 5, 16384, 0xffffffff, 1, 1));
  const tracking = { map, blocksPerFile: 131072, backedUpAt: 0, mappedAt: Date.now(), ranUntil: Infinity };
  patch(join(pgdata, 'base/5/16384'), 3 * PAGE, noise('late', PAGE));
  await settle(pgdata);
  const second = await backUp(store, pgdata, { parent: first, tracking });
  expect(second.copied.readBytes).toBe(2 * PAGE);
  const third = await backUp(store, pgdata, { parent: second });
  expect(snapshot((await restore(store, third)).pgdata)).toEqual(snapshot(pgdata));
});
