import { describeChange } from '../../src/changes/describe';
import { followUntil, findChanges } from '../../src/changes/find';
import type { Change, ChangeSource } from '../../src/changes/types';
import { parseLsn, segmentOf } from '../../src/postgres/lsn';
import { KEEP_WAL, smallSegments } from '../postgres/wal/support';
import { startPostgres, type TestServer, waitFor } from '../support/postgres';
import { obtainable } from '../support/tools';
import { commit, filled, likeliestOf, sourceOf, takeBackup } from './support';

const settings = { ...KEEP_WAL, autovacuum: 'off' };

test.each(obtainable([9.6, 10, 19]))('reads the catalogues of PostgreSQL %s', async (major) => {
  const server = await startPostgres({ major, settings, initdb: smallSegments(major) });
  try {
    await server.query(`${filled('parent')}; create table child () inherits (parent)`);
    const older = await server.connect();
    await older.query(`begin; update parent set v = 'w' where id = 1`);
    const backup = await takeBackup(server);
    await older.query(`update parent set v = 'x'; commit`);
    await server.query('vacuum full parent');
    await server.query('alter table child rename to heir');
    const xids = [await commit(server, 'delete from parent'), await commit(server, 'drop table heir')];
    const { changes } = await findChanges(await sourceOf(server, backup));
    expect(changes.map((change) => [change.xid, change.database, describeChange(change), change.caveats])).toEqual([
      [expect.any(Number), 'postgres', 'updated 1,000 rows in public.parent', [expect.stringMatching(/more rows/)]],
      [xids[0], 'postgres', 'deleted 1,000 rows from public.parent', []],
      [xids[1], 'postgres', 'dropped table public.heir of public.parent', []],
    ]);
  } finally {
    await server.destroy();
  }
});

describe('where it cannot know', () => {
  let server: TestServer;
  let source: ChangeSource;
  let changes: Change[];
  const about = (name: string) => changes.find((change) => describeChange(change).includes(name))!;

  /** Cancels a DROP DATABASE while it waits for its checkpoint. */
  async function interruptDrop() {
    const pid = await server.value(`select pid from pg_stat_activity where backend_type = 'checkpointer'`);
    process.kill(pid, 'SIGSTOP');
    try {
      const outcome = server.query('drop database doomed').catch((error) => error.code);
      const cancel = `select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'CheckpointStart'`;
      await waitFor('the drop to wait', () => server.value(cancel));
      expect(await outcome).toBe('57014');
    } finally {
      process.kill(pid, 'SIGCONT');
    }
  }

  beforeAll(async () => {
    server = await startPostgres({ settings, initdb: smallSegments(18) });
    for (const name of ['slow', 'early', 'queue', 'prices', 'loose']) await server.query(filled(name));
    await server.query('alter table loose set unlogged; analyze');
    await server.query('create database doomed');
    const [deleter, dropper] = [await server.connect(), await server.connect()];
    await deleter.query('begin; delete from slow where id <= 500');
    await dropper.query('begin; drop table early');
    const backup = await takeBackup(server);
    await deleter.query('delete from slow where id <= 700; commit');
    await dropper.query('commit');
    await server.switchWal();
    await commit(server, `update prices set v = 'free'`);
    for (let run = 0; run < 6; run++) await commit(server, 'truncate queue; insert into queue select * from prices');
    await server.switchWal();
    await commit(server, 'drop table loose');
    await interruptDrop();
    source = await sourceOf(server, backup);
    ({ changes } = await findChanges(source));
  });

  afterAll(() => server?.destroy());

  test('it says that a transaction older than the backup may have done more', () => {
    expect(about('slow')).toMatchObject({ rows: 200, caveats: [expect.stringMatching(/more rows than were counted/)] });
    expect(about('early')).toMatchObject({ kind: 'table-dropped', rows: 1000, caveats: [] });
  });

  test('it warns of an unlogged table, and lists a drop of a database that was cut short', () => {
    expect(about('loose').caveats).toEqual([expect.stringMatching(/unlogged/)]);
    expect(about('doomed')).toMatchObject({
      kind: 'database-dropped',
      caveats: [expect.stringMatching(/interrupted/)],
    });
  });

  test('without a catalogue it gives file numbers, and does not call them drops', async () => {
    const backup = { ...source.backup, files: [], read: async () => null };
    const blind = (await findChanges({ ...source, backup }, { table: 'early', database: 'postgres' })).changes;
    const early = blind.find(({ xid }) => xid === about('early').xid)!;
    expect(early).toMatchObject({ kind: 'unknown', database: null, rows: null });
    expect(describeChange(early)).toContain(`unknown file ${about('early').tables[0].file}`);
    expect(early.caveats).toHaveLength(2);
  });

  test('it stops at damage, and says so', async () => {
    const broken = segmentOf(parseLsn(about('queue').lsn), source.format.segmentSize);
    const load = async (segment: number) => {
      const bytes = await source.load(segment);
      return segment === broken ? Buffer.from(bytes).fill(7, 9000, 9100) : bytes;
    };
    const report = await findChanges({ ...source, load });
    expect(report).toEqual({
      changes: changes.slice(0, 2),
      earlier: [],
      stopped: { segment: expect.any(Number), reason: expect.any(String) },
    });
    await expect(followUntil({ ...source, load }, parseLsn(about('loose').lsn))).rejects.toMatchObject({
      code: 'damaged',
    });
  });

  test('it notices records that are missing between two segments', async () => {
    const { segmentSize } = source.format;
    const lost = segmentOf(parseLsn(about('queue').lsn), segmentSize);
    // Sound page headers around what claims to be the middle of one long record.
    const hollow = Buffer.from(await source.load(lost));
    for (let page = 0, owed = 2 * segmentSize; page < segmentSize; owed -= page ? 8168 : 8152, page += 8192) {
      hollow.copy(hollow, page, 0, 16);
      hollow.writeUInt16LE(page ? 1 : 3, page + 2);
      hollow.writeBigUInt64LE(BigInt(lost * segmentSize + page), page + 8);
      hollow.writeUInt32LE(owed, page + 16);
    }
    const report = await findChanges({ ...source, load: async (n) => (n === lost ? hollow : source.load(n)) });
    expect(report).toEqual({
      changes: changes.slice(0, 2),
      earlier: [],
      stopped: { segment: expect.any(Number), reason: expect.stringMatching(/do not follow/) },
    });
  });

  test('it passes on a failure to load, and can be cancelled', async () => {
    await expect(findChanges({ ...source, load: () => Promise.reject(new Error('gone')) })).rejects.toThrow('gone');
    const controller = new AbortController();
    const job = { signal: controller.signal, progress: () => controller.abort(new Error('enough')) };
    await expect(findChanges({ ...source, job })).rejects.toThrow('enough');
  });

  test('it ranks a forgotten WHERE above a job that truncates again and again', () => {
    const candidates = changes.filter(({ kind }) => kind !== 'table-dropped');
    expect(candidates.filter(({ kind }) => kind === 'truncated')).toHaveLength(6);
    expect(likeliestOf(candidates.slice(0, -1))).toMatchObject(about('prices'));
    expect(likeliestOf([about('prices'), about('early')])).toMatchObject(about('early'));
    expect(likeliestOf([])).toBeUndefined();
  });
});
