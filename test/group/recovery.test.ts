import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Reader } from '../manual/guides-reader';
import { statusOf } from '../support/monitor';
import { Group, type Member, PATRONI_BIN, PYTHON } from '../support/patroni';
import { asServerUser, testIfTool, waitFor } from '../support/postgres';

const test = testIfTool(join(PATRONI_BIN, 'pg_basebackup'), PYTHON, 'etcd');
const group = new Group();
let [db1, db2, db3]: Member[] = [];
afterAll(() => group.destroy());

const reader = new Reader(['recover-a-patroni-group']);
const guide = ({ terminal }: Member) => reader.open('recover-a-patroni-group', terminal);
const thrice = (rows: number[]) => [rows, rows, rows];
const setAside = () =>
  group.members.flatMap(({ folder }) => readdirSync(folder).filter((name) => name.includes('aside')));

/** Commits a row that is to stay and one that is to go. Gives the ledger with and without the second, and its transaction. */
async function accident(leader: Member) {
  await group.write(leader);
  const { xid } = await group.write(leader);
  const [all] = await group.ledgers();
  return { xid, all, kept: all.slice(0, -1) };
}

/** As PostgreSQL itself says. */
function couldStart({ pgdata }: Member): boolean {
  return (
    spawnSync(join(PATRONI_BIN, 'postgres'), ['-C', 'port', '-D', pgdata], asServerUser).status === 0 &&
    existsSync(join(pgdata, 'global/pg_control'))
  );
}

/** Against the manual, while the leader holds. Returns once Patroni has tried each member. */
async function resumeByHand(): Promise<void> {
  const before = group.members.map((member) => member.log().length);
  await db2.api('PATCH', '/config', { pause: null });
  const hasTried = (member: Member, index: number) =>
    /postmaster is not running|system ID is invalid|promoted self|not the healthiest/.test(
      member.log().slice(before[index]),
    );
  await waitFor('Patroni to try each member', () => group.members.every(hasTried));
  expect([db2, db3].map(couldStart)).toEqual([false, false]);
}

test('a restore on a replica recovers the whole group, and a rollback on another takes it back, after a switchover too', async () => {
  await group.start();
  [db1, db2, db3] = group.members;
  for (const member of group.members) await member.init('--restart');
  await Promise.all(group.members.map((member) => member.serve()));
  await db1.site.ok('backup');
  const { xid, all, kept } = await accident(db1);

  expect(await guide(db2)('Recover', { xid })).toContain('Member db1 leads, db2 and db3 stream from it');
  expect((await db3.api('GET', '/cluster')).pause).toBeUndefined();
  expect(await group.ledgers()).toEqual(thrice(kept));

  await group.switchover(db2);
  const later = await group.write(db2);
  await guide(db3)('Take it back');
  expect(await group.settled()).toBe(db1);
  expect(await group.ledgers()).toEqual(thrice(all));
  expect((await db2.site.ok('rollback')).stdout).toContain('rolled back already');
  expect(await db1.site.rowsAt('--timeline', '3')).toContain(later.row);
  await guide(db3)('Take it back');
  expect(setAside()).toEqual([]);
});

test('a rewind holds for inspection, and a Patroni that is resumed by hand can start no replica', async () => {
  const { xid, all, kept } = await accident(db1);
  expect((await db3.site.ok('restore', '--before', xid, '--rewind', '--inspect', '--yes')).stdout).toContain(
    'Look around on db1',
  );
  expect((await db1.site.rows()).filter((id) => id > 0)).toEqual(kept);

  await resumeByHand();
  await db2.site.ok('rollback');
  expect(await group.ledgers()).toEqual(thrice(all));

  await db1.site.ok('restore', '--before', xid, '--rewind', '--inspect', '--yes');
  await resumeByHand();
  await db2.site.ok('accept');
  expect(await group.ledgers()).toEqual(thrice(kept));
  expect((await db1.api('GET', '/config')).postgresql.use_pg_rewind).toBe(true);
});

test("without a leader, a rollback brings back the commits that only the crashed one's data has", async () => {
  const { xid, all, kept } = await accident(db1);
  await db1.api('PATCH', '/config', { pause: true });
  await waitFor('the pause', async () =>
    (await Promise.all(group.members.map((one) => one.api('GET', '/patroni')))).every(({ pause }) => pause),
  );
  for (const { pid } of await db1.site.server.query('select pid from pg_stat_replication'))
    process.kill(pid, 'SIGSTOP');
  const { row } = await group.write(db1);
  await db1.site.server.stop('immediate');
  await waitFor('the lock to go', async () => (await db2.api('GET', '/patroni')).cluster_unlocked);
  await db2.site.ok('restore', '--before', xid, '--yes');
  expect(await group.ledgers()).toEqual(thrice(kept));
  await db2.site.ok('rollback');
  expect(await group.ledgers()).toEqual(thrice([...all, row]));
});

/** The worker's side of a step survives this, and so tries again at once. */
function killOwner({ serving }: Member): void {
  const { pid } = serving!.child;
  for (const child of readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean))
    process.kill(Number(child), 'SIGKILL');
}

/**
 * Kills the process that does each step as it begins. At `hostDiesAt`, and with GROUP_KILLS=all at every step, the whole
 * host dies instead. Each time, no member may be able to start that would lead with the ledger that the group is leaving.
 */
async function underFire(
  args: string[],
  hostDiesAt: RegExp,
  isLeft: (member: Member) => boolean,
  hasTurned: () => boolean,
): Promise<string[]> {
  const command = db3.site.start(args);
  let isOver = false;
  void command.ended.then(() => (isOver = true));
  const hit = new Set<string>();
  const next = () => [...command.output.stderr.matchAll(/^- (db\d): (.*)$/gm)].find(([line]) => !hit.has(line));
  for (;;) {
    await waitFor('the next step', () => next() ?? isOver, 200_000);
    const [line, name] = next() ?? [];
    if (!line) break;
    hit.add(line);
    const member = group.members.find((one) => one.name === name)!;
    const losesHost = hostDiesAt.test(line) || (process.env.GROUP_KILLS === 'all' && !/Look at the member/.test(line));
    await (losesHost ? member.die() : killOwner(member));
    if (hasTurned())
      expect([line, group.members.filter((one) => isLeft(one) && couldStart(one) && isLeft(one))]).toEqual([line, []]);
    if (losesHost) await member.boot();
  }
  expect(await command.ended).toMatchObject({ code: 0 });
  return [...hit];
}

test('a recovery and its rollback are killed at every step, and no member with the other history could lead', async () => {
  const leader = await group.settled();
  const { xid, all, kept } = await accident(leader);
  // A file that is in no backup tells the old data from the recovered.
  const marker = ({ pgdata }: Member) => join(pgdata, 'base/old');
  for (const member of group.members) spawnSync('touch', [marker(member)], asServerUser);
  const isOld = (member: Member) => existsSync(marker(member));
  const isNew = (member: Member) => !isOld(member);

  const steps = await underFire(['restore', '--before', xid, '--yes'], /db1: Start the server/, isOld, () =>
    isNew(leader),
  );
  expect(steps.length).toBeGreaterThan(30);
  expect(await group.ledgers()).toEqual(thrice(kept));
  await underFire(['rollback'], /db2: Put the old data back/, isNew, () => isOld(leader));
  expect(await group.ledgers()).toEqual(thrice(all));
  await db1.site.ok('accept');
}, 1_200_000);

test('with a host down it refuses and changes nothing; left out, that host cannot lead when it returns', async () => {
  const { xid, all, kept } = await accident(await group.settled());
  await db3.die();
  const up = [db1, db2];
  const startedAt = () =>
    Promise.all(up.map(({ site }) => site.server.value('select pg_postmaster_start_time()::text')));
  const before = await startedAt();
  const { code, stderr } = await db2.site.run('restore', '--before', xid, '--yes');
  expect([code, stderr]).toEqual([1, expect.stringMatching(/cannot make sure of db3.*--without db3/s)]);
  expect([await startedAt(), await group.ledgers(up)]).toEqual([before, [all, all]]);

  await group.forget(db3);
  await guide(db2)('If a host is gone', { xid });
  expect(reader.unread()).toEqual([]);
  expect(await group.ledgers(up)).toEqual([kept, kept]);
  const first = (await db1.api('GET', '/config')).pgtide.recovery.id;
  await db1.site.ok('restore', '--yes', '--delta', '--without', 'db3');
  expect((await db1.site.run('rollback', '--recovery', first, '--without', 'db3')).stderr).toContain(
    'not the last one',
  );
  expect((await db1.site.run('rollback', '--without', 'db3')).stderr).toContain('used --delta');
  expect(await group.ledgers(up)).toEqual([kept, kept]);
  await db2.site.ok('accept', '--without', 'db3');

  await db3.boot();
  expect(await group.ledgers()).toEqual(thrice(kept));
  expect((await db3.site.run('rollback')).stderr).toContain('has no recovery to roll back');
});

test("if the leader's host is lost in a recovery, a replica's old data leads, and the host's journal no longer counts", async () => {
  const { xid, all } = await accident(await group.settled());
  await db1.site.ok('restore', '--before', xid, '--inspect', '--yes');
  await db1.die();
  await group.forget(db1);
  expect((await db2.site.ok('rollback', '--without', 'db1')).stdout).toContain("is a replica's");
  const { row } = await group.write(await group.settled([db2, db3]));

  await db1.boot();
  expect((await statusOf(db1.site)).kinds).toContain('member-left-out');
  expect((await db1.site.ok('rollback')).stdout).toContain('rolled back already');
  await db1.api('POST', '/reinitialize', { force: true });
  expect(await group.ledgers()).toEqual(thrice([...all, row]));
});

test('with the data of every member lost, a restore brings the group back', async () => {
  const [all] = await group.ledgers();
  await (await group.settled()).site.archive();
  await Promise.all(group.members.map((member) => member.die()));
  for (const { pgdata } of group.members) rmSync(pgdata, { recursive: true });
  for (const member of group.members) await group.forget(member);
  await Promise.all(group.members.map((member) => member.boot()));
  await db2.site.ok('restore', '--yes');
  expect(await group.ledgers()).toEqual(thrice(all));
});
