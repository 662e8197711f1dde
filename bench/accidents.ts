import type { Case } from './cases';
import { type Stage, timed } from './stage';
import { peakMemory } from './usage';

const SUM = `select md5(sum(hashtext(t::text))::text) from priced t`;
const last = { update: 0, locks: 0 };

export const UNDO: Case = {
  title: 'Undo of an update of 1,000,000 rows',
  async prepare(stage) {
    await stage.archiveTo('pgtide');
    await stage.site.server
      .query(`create table priced (id int primary key, price numeric(10, 2), name text, since timestamptz);
      insert into priced select g, g % 9973 + 0.49, md5(g::text), now() from generate_series(1, 1000000) g`);
  },
  tools: {
    async undo(stage) {
      const { site } = stage;
      await site.server.query('vacuum analyze priced');
      await site.ok('backup', '--incremental');
      const before = await site.server.value(SUM);
      let xid = '';
      last.update = await timed(
        async () => (xid = await site.server.value('update priced set price = 0; select txid_current()')),
      );
      // The backup's own peak is not to count.
      peakMemory(stage);
      const seconds = await timed(async () => (last.locks = (await site.json('undo', xid, '--yes')).lockedMs / 1000));
      if ((await site.server.value(SUM)) !== before) throw new Error('The undo left other rows.');
      return [seconds];
    },
    'its locks': async () => [last.locks],
    'the update': async () => [last.update],
  },
};

async function rescue(stage: Stage, mark: string): Promise<[number]> {
  const flags = [
    '--table',
    'small',
    '--database',
    'postgres',
    '--name',
    mark,
    '--out',
    stage.path('small.sql'),
    '--overwrite',
  ];
  return [await timed(() => stage.site.ok('rescue', ...flags))];
}

/** It leaves the cluster ten times as large, so it comes last. */
export const RESCUE: Case = {
  title: 'Rescue of a table of 1,000 rows, with the cluster ten times as large, and as it was',
  optional: true,
  async prepare(stage) {
    const { site } = stage;
    const backUp = async (mark: string) => {
      await stage.archiveTo('pgtide');
      await site.ok('backup', '--full');
      await site.server.query('update small set n = n + 1');
      await site.ok('mark', mark);
    };
    await site.server.query('create table small as select g as id, 0 as n from generate_series(1, 1000) g');
    await backUp('small');
    const goal = 10 * Number(await site.server.value(`select pg_database_size('postgres')`));
    for (let copy = 0; Number(await site.server.value(`select pg_database_size('postgres')`)) < goal; copy++)
      await site.server.query(`create table ballast_${copy} as table events`);
    await backUp('large');
  },
  tools: { large: (stage) => rescue(stage, 'large'), small: (stage) => rescue(stage, 'small') },
};
