// After an undo, the database must equal a twin that had the application's writes and no accident, or else be unchanged
// and have a conflict reported. UNDO_SEED, UNDO_ROUNDS and UNDO_MAJORS make a longer run.
import type { Client } from 'pg';
import { Random } from '../chaos/random';
import { startSite } from '../support/pgtide';
import { Twins } from './support';
import { type Table, World } from './world';

const SEED = Number(process.env.UNDO_SEED ?? 1);
const ROUNDS = Number(process.env.UNDO_ROUNDS ?? 4);
const CLEAN = 'drop schema public cascade; create schema public';

/** Null if the statement is refused, as when its row's parent is gone. */
function attempt(client: Client, sql: string): Promise<number | null> {
  return client.query(sql).then(
    ({ rowCount }) => rowCount ?? 0,
    () => null,
  );
}

describe.each(process.env.UNDO_MAJORS?.split(',').map(Number) ?? [9.6, 19])('on PostgreSQL %s', (major) => {
  let twins: Twins;
  const outcomes = { equal: 0, conflict: 0 };

  beforeAll(async () => {
    twins = new Twins(await startSite({ major }));
    await twins.create('');
    await twins.site.serve();
  });
  afterAll(() => twins?.site.destroy());

  async function play(random: Random, log: string[], isQuiet: boolean): Promise<string[]> {
    const { server } = twins.site;
    const world = new World(random, major);
    log.push(world.schema());
    await twins.both(CLEAN, log[0]!);
    const [live, twin, culprit] = [
      await server.connect('live'),
      await server.connect('twin'),
      await server.connect('live'),
    ];
    const lost = new Set<Table>();
    // The application gives up on a write that does not do in one database what it does in the other.
    const write = async (count: number, finish = true) => {
      for (; count > 0 && !isQuiet; count--) {
        const sql = world.write(lost);
        for (const client of [live, twin]) await client.query(`begin; set local lock_timeout = '20ms'`);
        const rows = await attempt(live, sql);
        const ending = rows !== null && rows === (await attempt(twin, sql)) ? 'commit' : 'rollback';
        log.push(`application: ${sql}; ${ending}`);
        await twin.query(ending);
        if (finish) await live.query(ending);
        else return () => live.query(ending);
      }
    };
    const xids: string[] = [];
    await write(3);
    for (let count = random.pick(isQuiet ? [4] : [1, 1, 2, 4]); count > 0; count--) {
      const sql = world.accident(lost);
      log.push(`accident: ${sql}`);
      await culprit.query('begin');
      if ((await attempt(culprit, sql)) !== null)
        xids.push((await culprit.query('select txid_current() as xid')).rows[0].xid);
      // One write of the application is open across the accident's commit.
      await write(random.below(3));
      const finish = await write(1, false);
      await culprit.query('commit');
      await finish?.();
      await write(random.below(3));
      if (random.below(4) === 0) await live.query(random.pick(['vacuum', 'checkpoint', `vacuum full audit`]));
    }
    await write(random.below(8));
    await Promise.all([live, twin, culprit].map((client) => client.end()));
    return xids;
  }

  /** What is left after skipping must keep every foreign key, and must be no loss: its own undo gives all of it back. */
  async function skipAndTakeBack(xids: string[], harmed: object): Promise<void> {
    const { applied, xid, conflicts } = await twins.undo(...xids, '--skip-conflicts');
    expect(conflicts.filter(({ object }: { object: string }) => object === 'The undo')).toEqual([]);
    if (!applied) return;
    const copies =
      await twins.live(`select format('alter table %s add %s', conrelid::regclass, pg_get_constraintdef(oid)) as sql
      from pg_constraint k where contype = 'f' and convalidated and coalesce(to_jsonb(k) ->> 'conparentid', '0') = '0'`);
    await twins.live(['begin', ...copies.map(({ sql }) => sql), 'rollback'].join('; '));
    expect((await twins.undo(String(xid))).conflicts).toEqual([]);
    expect(await twins.state()).toEqual(harmed);
  }

  test.each(Array.from({ length: ROUNDS }, (_, round) => SEED + round))('seed %i', async (seed) => {
    if ((seed - SEED) % 10 === 0) await twins.site.ok('backup', '--incremental');
    const [random, log] = [new Random(seed), [] as string[]];
    // Without the application there is nothing to be in conflict with.
    const isQuiet = seed % 4 === 0;
    let xids: string[] = [];
    while (xids.length === 0) xids = await play(random, Object.assign(log, { length: 0 }), isQuiet);
    try {
      const harmed = await twins.state();
      const report = await twins.undo(...xids);
      log.push(JSON.stringify(report.conflicts.slice(0, 3)));
      if (isQuiet) expect(report.conflicts).toEqual([]);
      if (report.conflicts.length === 0) await twins.expectEqual();
      else {
        expect(report).toMatchObject({ applied: false, code: 1 });
        expect(report.conflicts.filter(({ object }: { object: string }) => object === 'The undo')).toEqual([]);
        expect(await twins.state()).toEqual(harmed);
        if (process.env.UNDO_ROUNDS) await skipAndTakeBack(xids, harmed);
      }
      outcomes[report.conflicts.length === 0 ? 'equal' : 'conflict']++;
    } catch (error) {
      throw new Error(`${(error as Error).message}\n\n${log.join('\n')}`, { cause: error });
    }
  });

  test('most rounds end without a conflict', () => {
    if (process.env.UNDO_ROUNDS) console.log(major, outcomes);
    expect(outcomes.equal).toBeGreaterThan(outcomes.conflict);
  });
});
