import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { join } from 'node:path';
import type { Site } from '../support/pgtide';
import { fails, runAsServerUser } from '../support/recovery';
import { startRemoteSite } from './site';

let site: Site;

beforeAll(async () => {
  site = await startRemoteSite({ settings: { autovacuum: 'off', wal_keep_size: '64MB' } });
  await site.server.stop();
  await runAsServerUser('cp', ['-a', site.server.pgdata, join(site.server.root, 'snapshot')]);
  await site.server.start();
});
afterAll(() => site?.destroy());

test('a backup whose connection falls silent begins again', async () => {
  let silenced = 0;
  const proxy = createServer((near) => {
    const far = connect(site.server.port, '127.0.0.1');
    near
      .on('error', () => undefined)
      .on('close', () => far.destroy())
      .pipe(far);
    far
      .on('error', () => undefined)
      .on('end', () => near.end())
      .on('data', (chunk) => {
        if (far.bytesRead < 8e6 || silenced > 0) near.write(chunk);
        else if (++silenced) far.destroy();
      });
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  const url = `postgres://postgres@127.0.0.1:${(proxy.address() as AddressInfo).port}/postgres`;
  site.configure({}, { url, monitor: { stalledAfter: '4s' } });
  await site.write();
  await site.ok('backup').finally(() => proxy.close());
  expect(silenced).toBe(1);
  site.configure({}, { url: site.server.url, monitor: { stalledAfter: '1m' } });
});

test('a server that was put back from a snapshot is not joined to the archive, wherever its stream begins', async () => {
  const { server } = site;
  await site.ok('mark', 'the archive ends with a whole segment');
  const position = () => server.value(`select pg_current_wal_lsn() - '0/0'`).then(Number);
  const end = await position();
  await server.stop('immediate');
  const other = site.attach(join(server.root, 'snapshot'), server.port);
  await other.start();
  await other.query(`select pg_logical_emit_message(true, 'test', 'another history')`);
  expect(await fails(site.run('check'))).toContain('but the repository has this timeline up to');

  while ((await position()) <= end)
    await other.query(`select pg_logical_emit_message(true, 'test', repeat('x', 3000)) from generate_series(1, 50)`);
  expect(await fails(site.run('check'))).toMatch(/different content|does not continue/);
  await other.query(`select pg_drop_replication_slot('pgtide_main')`);
  await other.switchWal();
  await other.query('checkpoint');
  expect(await fails(site.run('check'))).toContain('does not continue');
});
