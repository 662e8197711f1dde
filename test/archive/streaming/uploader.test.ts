import * as fs from 'node:fs';
import { join } from 'node:path';
import { loginFor } from '../../../src/archive/streaming/login';
import { Uploader } from '../../../src/archive/streaming/uploader';
import { readControl } from '../../../src/postgres/control';
import { createRepository } from '../../../src/repository/repository';
import { listWal } from '../../../src/repository/wal';
import { startPostgres, type TestServer } from '../../support/postgres';

let server: TestServer;
beforeAll(async () => void (server = await startPostgres({ initdb: ['--wal-segsize=1'] })));
afterAll(() => server?.destroy());

test('adds a tail as the open segment grows, rests while it is idle, and stores it whole once it is finished', async () => {
  const [folder, place] = [join(server.root, 'stream'), join(server.root, 'repository')];
  for (const path of [folder, place]) fs.mkdirSync(path);
  const repository = await createRepository({ name: 'main', repository: { place } });
  const store = await repository.register((await readControl(server.pgdata)).system);
  const uploader = new Uploader({ store, walFolder: join(server.pgdata, 'pg_wal') }, folder, 0);
  await server.switchWal();
  await server.query('create table first ()');
  const name = await server.value('select pg_walfile_name(pg_current_wal_lsn())');
  const receive = async (suffix: string) => {
    fs.copyFileSync(join(server.pgdata, 'pg_wal', name), join(folder, name + suffix));
    await uploader.keep();
    return (await listWal(store)).map(({ length }) => length!);
  };
  const [shorter] = await receive('.partial');
  await server.query('create table second ()');
  const lengths = await receive('.partial');
  expect(lengths).toEqual([shorter, expect.any(Number)]);
  expect(lengths[1]).toBeGreaterThan(shorter!);

  const asked = (['put', 'get', 'list', 'remove'] as const).map((method) => jest.spyOn(store, method));
  for (let turn = 0; turn < 3; turn++) await uploader.keep();
  expect(asked.flatMap(({ mock }) => mock.calls as unknown[])).toEqual([]);

  await server.switchWal();
  fs.rmSync(join(folder, `${name}.partial`));
  expect([(await receive('')).at(-1), fs.readdirSync(folder)]).toEqual([2 ** 20, []]);
});

test.each([
  ['postgres://me:p%40ss@db:5433/app?sslmode=require', 'postgres://me@db:5433/app?sslmode=require', 'p@ss'],
  ['postgres://me:p@ss@db/app', 'postgres://me@db/app', 'p@ss'],
  ['postgres://me@/app?host=/run/pg&password=p%26ss', 'postgres://me@/app?host=/run/pg', 'p&ss'],
])('takes the password out of %s', (url, passed, password) => {
  const { args, env } = loginFor({ url }, { socketDir: '', port: 1 });
  expect([args, env.PGPASSWORD]).toEqual([['--no-password', `--dbname=${passed}`], password]);
});
