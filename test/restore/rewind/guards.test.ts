import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { type Site, startSite } from '../../support/pgtide';
import { waitFor } from '../../support/postgres';
import { fails, folderIn, mount, postmasterOf, testIfMount } from '../../support/recovery';

// Without checksums, so that a page can be changed behind the server's back and still be read.
let site: Site;
let file: string;

beforeAll(async () => {
  site = await startSite({ major: 17, settings: { wal_log_hints: 'on', autovacuum: 'off' } });
  await site.serve();
  await site.server.query(`create table big as select n, repeat('a', 500) as text from generate_series(1, 30000) n`);
  await site.server.query('create index on big (n)');
  await site.server.query('vacuum freeze big');
  file = join(site.server.pgdata, await site.server.value(`select pg_relation_filepath('big')`));
  await site.ok('backup');
});
afterAll(() => site?.destroy());

/** Changes a letter in the last row of a page. */
function scribble(page: number): void {
  const fd = openSync(file, 'r+');
  writeSync(fd, 'X', page * 8192 + 8000);
  closeSync(fd);
}

const letterOn = (page: number) => readFileSync(file).toString('latin1', page * 8192 + 8000, page * 8192 + 8001);
const update = (n: number) => site.server.query(`update big set text = 'b' where n = ${n}`);
const mark = (name: string) => site.server.query(`select pg_create_restore_point('${name}')`);
const outlook = async (name: string) => (await site.json('restore', '--name', name, '--rewind', '--dry-run')).rewind;

test('a backup reads what the WAL names, and the scheduled full comparison finds what it does not', async () => {
  await update(100);
  scribble(1000);
  const tracked = await site.json('backup');
  expect(tracked).toMatchObject({ warnings: [], read: { method: 'wal' } });
  expect(tracked.read.bytes).toBeLessThan(readFileSync(file).length / 5);

  await update(200);
  await site.reconfigure({}, { backup: { readAllEvery: '1s' } });
  const { read, warnings } = await site.json('backup');
  await site.reconfigure({}, { backup: { readAllEvery: '1d' } });
  expect(read.method).toBe('all');
  expect(warnings).toEqual([
    expect.stringMatching(/^1 page changed without a record in the WAL, such as page 1000 of base\/5\/\d+\./),
  ]);
});

test('the plan of a rewind repeats that warning', async () => {
  const { plan } = await site.json('restore', '--rewind', '--dry-run');
  expect(plan.warnings).toContainEqual(expect.stringMatching(/found 1 page .* leave --rewind out/));
});

test('a hole in the WAL is named, and every changed file is compared', async () => {
  await update(300);
  const name = await site.archive();
  await site.server.query('checkpoint');
  await site.archive();
  await site.server.query('checkpoint');
  rmSync(await site.stored('wal', name.slice(0, 16), `${name}.zst`));
  expect((await site.json('backup')).read).toMatchObject({ method: 'hashes', why: `WAL segment ${name} is missing` });
});

test('a file that is lost for no reason makes a rewind refuse, and name the plain restore', async () => {
  await mark('lost');
  const postmaster = postmasterOf(site);
  renameSync(file, `${site.server.root}/away`);
  const said = await fails(site.run('restore', '--name', 'lost', '--rewind', '--yes'));
  renameSync(`${site.server.root}/away`, file);
  expect(said).toMatch(/missing or too short: base\/5\/\d+\.\nRun the restore without --rewind/);
  expect(postmasterOf(site)).toBe(postmaster);
});

test('a page that was changed while the server was down is put back, and its rollback needs the pinned backup', async () => {
  const { id } = await site.json('backup');
  await mark('offline');
  await update(400);
  await site.server.stop();
  const tracked = await outlook('offline');
  scribble(1200);
  expect(tracked.method).toBe('wal');
  expect((await outlook('offline')).readBytes).toBeGreaterThan(tracked.readBytes * 5);
  await site.server.start();
  expect(await outlook('offline')).toMatchObject({ method: 'hashes', why: expect.stringContaining('restarted') });

  await site.ok('restore', '--name', 'offline', '--rewind', '--inspect', '--yes');
  expect(letterOn(1200)).toBe('a');
  const pinned = async () => (await site.json('list')).backups.flatMap((backup) => (backup.pinned ? backup.id : []));
  expect(await fails(site.run('unpin', id))).toContain('the rollback of a rewind needs it');
  expect(await pinned()).toEqual([id]);

  const postmaster = postmasterOf(site);
  renameSync(site.repository, `${site.repository}-away`);
  const said = await fails(site.run('rollback'));
  renameSync(`${site.repository}-away`, site.repository);
  expect(said).toContain(`needs backup ${id}`);
  expect(postmasterOf(site)).toBe(postmaster);

  await site.ok('rollback');
  expect([letterOn(1200), await site.server.value('select text from big where n = 400'), await pinned()]).toEqual([
    'X',
    'b',
    [],
  ]);
});

test('a rollback that meets damage in the backup starts the recovered server again', async () => {
  const { id } = await site.json('backup', '--full');
  await mark('damage');
  await update(500);
  await site.ok('restore', '--name', 'damage', '--rewind', '--yes');
  await site.server.query(`update big set text = 'c' where n % 10 = 1`);
  const folder = await site.stored('backups', id);
  const [part] = readdirSync(folder)
    .map((name) => join(folder, name))
    .sort((a, b) => statSync(b).size - statSync(a).size);
  const sound = readFileSync(part);
  writeFileSync(part, Buffer.alloc(sound.length));
  expect(await fails(site.run('rollback'))).toMatch(/needs backup .* does not match its checksum[^]*running again/);
  expect(await site.server.value('select text from big where n = 11')).toBe('c');

  writeFileSync(part, sound);
  await site.ok('rollback');
  expect(await site.server.query('select n from big where length(text) = 1 and n in (11, 500)')).toEqual([{ n: 500 }]);
});

testIfMount('a rollback that would fill a disk is refused, and the recovered server runs again', async () => {
  const disk = folderIn(site, 'small');
  const unmount = mount(disk, '8m')!;
  try {
    await site.server.query(`create tablespace small location '${disk}'`);
    await site.server.query('create table parked tablespace small as select * from big where n <= 8000');
    await site.ok('backup');
    await mark('room');
    await site.ok('restore', '--name', 'room', '--rewind', '--yes');
    await site.server.query(`create tablespace later location '${folderIn(site, 'later')}'`);
    await site.server.query('truncate parked');
    await site.server.query('checkpoint');
    writeFileSync(join(disk, 'filler'), Buffer.alloc(6 * 2 ** 20));
    expect(await fails(site.run('rollback'))).toMatch(/The rollback needs .* on the disk of .*small[^]*running again/);
    expect(await site.server.value('select count(*)::int from parked')).toBe(0);

    rmSync(join(disk, 'filler'));
    const { stdout, stderr } = await site.ok('rollback');
    expect((stdout + stderr).match(/made a tablespace in \S+/g)).toEqual([expect.stringMatching(/later\.$/)]);
    expect(await site.server.value('select count(*)::int from parked')).toBe(8000);
    await site.server.query('drop table parked');
    await site.server.query('drop tablespace small');
  } finally {
    unmount();
  }
});

test('a recovery that holds at the very end of the WAL can be accepted after its server was stopped', async () => {
  await site.ok('backup');
  const { row } = await site.write();
  await site.ok('restore', '--rewind', '--inspect', '--yes');
  await site.server.stop();
  await site.ok('accept', '--yes');
  expect(await site.rows()).toContain(row);
});

test('WAL that has no summaries is not read if it is larger than the cluster', async () => {
  await site.ok('backup');
  // An empty object stands for the end of 4 GB of WAL.
  const name = await site.archive();
  const far = name.slice(0, 15) + (parseInt(name[15], 16) + 1).toString(16) + name.slice(16);
  const folder = await site.stored('wal', far.slice(0, 16));
  mkdirSync(folder);
  writeFileSync(join(folder, `${far}.zst`), '');
  const { read } = await site.json('backup');
  rmSync(folder, { recursive: true });
  expect(read).toMatchObject({ method: 'hashes', why: expect.stringContaining('larger than the cluster') });
});

test('a rollback onto a timeline whose WAL has expired shows as a problem', async () => {
  await site.ok('backup', '--full');
  await mark('expired');
  for (let count = 0; count < 3; count++) await site.write().then(() => site.archive());
  await site.ok('restore', '--name', 'expired', '--rewind', '--yes');
  await site.reconfigure({}, { retention: { window: '1s', minimum: 1 }, monitor: { every: '1h' } });
  await site.ok('backup', '--full');
  await site.ok('backup', '--full');
  await site.ok('expire');
  await site.ok('rollback');
  await site.archive();
  const { gaps } = JSON.parse((await site.run('status', '--json')).stdout);
  expect(gaps.filter(({ open }) => open)).toHaveLength(1);
});

test('a rollback takes the backup from the second repository if the first has lost it', async () => {
  const mirror = join(site.server.root, 'mirror');
  await site.reconfigure({}, { mirror });
  await site.ok('init');
  const { id } = await site.json('backup', '--full');
  const folder = await site.stored('backups', id);
  await waitFor('the second copy', () => existsSync(join(folder.replace(site.repository, mirror), 'backup.json')));
  await mark('mirrored');
  await update(600);
  await site.ok('restore', '--name', 'mirrored', '--rewind', '--yes');
  await site.server.query(`update big set text = 'd' where n = 20000`);
  rmSync(folder, { recursive: true });
  await site.ok('rollback');
  expect(await site.server.query('select n from big where length(text) = 1 and n in (600, 20000)')).toEqual([
    { n: 600 },
  ]);
});
