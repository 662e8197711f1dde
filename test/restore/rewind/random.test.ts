// REWIND_SEED and REWIND_ROUNDS choose another run, or a longer one.
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Random } from '../../chaos/random';
import { type Site, startSite } from '../../support/pgtide';
import { filesOf, isUserData, Workload } from './workload';

const SEED = Number(process.env.REWIND_SEED ?? 16);
const ROUNDS = Number(process.env.REWIND_ROUNDS ?? 1);
const ENDINGS = ['running', 'crashed', 'stopped', 'restarted'] as const;

let site: Site;
afterEach(() => site?.destroy());

/** A checkpoint does not write the pages of an unlogged table, and no backup holds them. */
const isLogged = (path: string) => !existsSync(join(site.server.pgdata, path.replace(/(_[a-z]+)?$/, '_init')));

/** An idle server's files are the truth that an incremental backup is held against. */
async function expectBackupToHoldTheFiles(): Promise<string> {
  const { pgdata, root } = site.server;
  const { id, read, warnings } = await site.json('backup', '--incremental');
  const to = join(root, 'files');
  await site.ok('restore', '--backup', id, '--immediate', '--no-start', '--to', to);
  const wanted = (path: string) =>
    /^(base|global|pg_tblspc)\/(.*\/)?\d+(_vm|_fsm)?$/.test(path) && !/^pg_tblspc\/\d+$/.test(path) && isLogged(path);
  expect(filesOf(to, wanted)).toEqual(filesOf(pgdata, wanted));
  expect(warnings).toEqual([]);
  rmSync(to, { recursive: true });
  return read.method;
}

test.each([
  { major: 18, hints: 'checksums', first: 0 },
  { major: 15, hints: 'none', first: 2 },
  { major: 12, hints: 'wal_log_hints', first: 1 },
])(
  'on $major with $hints, a tracked backup holds the files, a rewind equals a plain restore, and its rollback gives the old data',
  async ({ major, hints, first }) => {
    site = await startSite({ major, settings: { autovacuum: 'off', wal_log_hints: hints === 'wal_log_hints' } });
    const { server } = site;
    const workload = new Workload(site, new Random(SEED + major));
    await site.serve();
    await workload.setUp();
    await site.ok('backup');

    for (let round = 0; round < ROUNDS; round++) {
      const ending = ENDINGS[(first + round) % ENDINGS.length];
      if (round > 0) await site.ok('backup', '--incremental');
      await workload.beginLongTransaction();
      await workload.run(12);
      await workload.beginLongTransaction();
      expect(await expectBackupToHoldTheFiles()).toBe(hints === 'none' ? 'hashes' : 'wal');

      await workload.run(8);
      await site.write();
      const [mark, rows] = [`round${round}`, await site.rows()];
      await server.query(`select pg_create_restore_point('${mark}')`);
      await workload.endLongTransactions();
      if (ending === 'restarted') await server.stop('immediate').then(() => server.start());
      await workload.run(12);
      await site.write();
      const allRows = await site.rows();
      await server.query('checkpoint');
      if (ending === 'crashed') await workload.run(3);
      const isDown = ending === 'crashed' || ending === 'stopped';
      if (isDown) await server.stop(ending === 'crashed' ? 'immediate' : 'fast');
      const oldData = (): object => filesOf(server.pgdata, (path) => isDown || (isUserData(path) && isLogged(path)));
      const old = oldData();

      const plain = await site.copy('--name', mark);
      await plain.stop();
      const { rewind, plan } = await site.json('restore', '--name', mark, '--rewind', '--dry-run');
      expect(rewind.method).toBe(hints === 'none' || ending === 'restarted' ? 'hashes' : 'wal');
      expect(rewind.rewriteBytes).toBeLessThan(plan.backup.databaseBytes);
      await site.ok('restore', '--name', mark, '--rewind', '--yes');
      await server.query('checkpoint');
      expect(filesOf(server.pgdata, isUserData)).toEqual(filesOf(plain.pgdata, isUserData));
      expect(await site.rows()).toEqual(rows);
      await plain.destroy();

      await workload.catchUp();
      await workload.run(8);
      await site.ok('rollback');
      expect(oldData()).toEqual(old);
      if (isDown) await server.start();
      expect(await site.rows()).toEqual(allRows);
      await site.ok('accept');
      await workload.catchUp();
    }
    expect((await site.json('backup', '--incremental', '--read-all')).warnings).toEqual([]);
  },
  (ROUNDS + 1) * 120_000,
);
