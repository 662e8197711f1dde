import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { waitFor } from '../support/postgres';
import { startRemoteSite } from './site';

test('with a tail gone, a recovery is not silently short, and a new stream mends the loss', async () => {
  const site = await startRemoteSite({ major: 15, settings: { autovacuum: 'off' } });
  try {
    const serving = await site.serve();
    await site.ok('backup');
    const wal = await site.stored('wal');
    const name = await site.write().then(() => site.server.value('select pg_walfile_name(pg_current_wal_lsn())'));
    const tails = () =>
      readdirSync(wal, { recursive: true })
        .filter((path) => path.includes(`${name}.tail`) && path.endsWith('.zst'))
        .sort();
    await waitFor('three tails', async () => tails().length >= 3 || void (await site.write()));
    const [rows, time] = [await site.rows(), await site.now()];
    const plan = (...args) => site.run('restore', '--to', join(site.server.root, 'copy'), '--dry-run', ...args);
    expect((await plan('--time', time)).code).toBe(0);

    rmSync(join(wal, tails()[1]));
    expect((await plan('--time', time)).code).toBe(1);
    expect((await plan()).stdout).toContain('one of its tails is damaged or gone');

    rmSync(join(wal, tails()[0]));
    serving.child.kill('SIGKILL');
    await serving.ended;
    await waitFor('the slot to be free', () => site.server.value('select not active from pg_replication_slots'));
    const { row } = await site.write();
    expect(await site.rowsAt()).toEqual([...rows, row]);
  } finally {
    await site.destroy();
  }
});
