/* eslint-disable @typescript-eslint/no-explicit-any -- tests read JSON of any shape */
import { execSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parse } from 'yaml';
import { ARCHIVE_COMMAND } from '../../src/archive/agent/install';
import { offerWal } from '../../src/archive/offer';
import { openLocalCluster, openStore } from '../../src/cluster/open-store';
import { loadConfig } from '../../src/config/load';
import { Reader } from '../manual/guides-reader';
import { type Receiver, startReceiver, statusOf } from '../support/monitor';
import { API_PASSWORD, Group, type Member, PATRONI_BIN, PYTHON } from '../support/patroni';
import { CLI, NO_SCHEDULES } from '../support/pgtide';
import { asServerUser, giveToServerUser, testIfTool, waitFor } from '../support/postgres';

const test = testIfTool(join(PATRONI_BIN, 'pg_basebackup'), PYTHON, 'etcd');
const group = new Group();
let [db1, db2, db3]: Member[] = [];
const reader = new Reader(['use-patroni']);
const guide = ({ terminal }: Member) => reader.open('use-patroni', terminal);
let receiver: Receiver;
afterAll(async () => {
  await group.destroy();
  await receiver?.stop();
});

const told = (kind: string) =>
  receiver.notices.filter((post) => post.kind === kind).map((post) => `${post.severity} ${post.host}`);

test('init changes the settings through Patroni, and restarts through it', async () => {
  await group.start();
  [db1, db2, db3] = group.members;
  await guide(db1)('Set up each member');
  db1.site.configure({}, NO_SCHEDULES);
  expect((await db1.site.run('restore', '--yes')).stderr).toContain('pgtide is not set up on db2, db3');

  const apart = ['init', '--patroni', db2.file, '--repository', join(db2.folder, 'own')];
  expect((await db2.site.run(...apart)).stderr).toContain('All members need the same repository');
  expect(existsSync(join(db2.folder, 'own'))).toBe(false);
  await expect(db2.init()).rejects.toThrow(/must restart/);
  await db2.init('--restart');
  expect(await db3.init('--restart')).not.toContain('warning Patroni');
  await guide(db3)('Set up each member');

  expect((await db1.api('GET', '/config')).postgresql.parameters.archive_command).toContain(ARCHIVE_COMMAND);
  expect(await group.settled()).toBe(db1);
  for (const member of group.members) {
    expect(await member.site.server.value('show archive_mode')).toBe('on');
    expect(await member.api('GET', '/patroni')).not.toHaveProperty('pending_restart');
    expect(readFileSync(join(member.pgdata, 'postgresql.auto.conf'), 'utf8')).not.toContain('archive');
    expect(readFileSync(member.site.config, 'utf8')).not.toContain(API_PASSWORD);
  }
});

test('of three Schedules one takes the backup: on a replica if that is preferred, and on another if that one dies', async () => {
  receiver = await startReceiver();
  const preferReplica = parse(reader.take('use-patroni', 'Take the backups on a replica').text);
  for (const { terminal } of group.members) await terminal.configure(preferReplica);
  const settings = {
    backup: { at: '03:00' },
    monitor: { every: '2s', stalledAfter: '6s', heldAfter: '1s' },
  };
  for (const { site } of group.members) site.configure({ webhook: { url: receiver.url, send: 'all' } }, settings);
  await Promise.all(group.members.map((member) => member.serve()));
  const { client, close } = await db1.site.temporal();
  const fire = async (members: Member[]) => {
    const start = ({ name }: Member) =>
      client.schedule
        .getHandle(`backup:main@${name}`)
        .describe()
        .then(({ action }) =>
          client.workflow.execute('scheduledJob', {
            workflowId: `night@${name}`,
            taskQueue: action.taskQueue,
            args: action.args,
          }),
        );
    let isOver = false;
    const outcomes = Promise.all(members.map(start)).finally(() => (isOver = true));
    // A replica's backup ends once the leader has archived its last segment.
    await waitFor('the backup', async () => isOver || !(await db1.site.archive()), 60_000);
    return outcomes;
  };
  try {
    await group.write(db1);
    expect(await fire(group.members)).toEqual(['skipped', 'done', 'skipped']);
    // As if db2 had claimed the next night's backup, and died.
    await db2.stopServe();
    const store = await openStore(loadConfig(db1.site.config).clusters.main);
    await store.putRecord('turns/backup/0000000002.json', { member: 'db2', due: Date.now() });
    giveToServerUser(await db1.site.stored('turns/backup/0000000002.json'));
    expect((await fire([db1, db3])).sort()).toEqual(['done', 'skipped']);
  } finally {
    await close();
  }
  expect((await db1.site.json('list')).backups.map(({ source }: any) => source)).toEqual([
    'standby',
    expect.any(String),
  ]);
  expect(await db1.site.rowsAt()).toEqual([1]);
});

test('a problem of the group is told once, and its end by whoever leads then', async () => {
  await waitFor('the alert', () => told('member-unattended').length > 0);
  expect((await statusOf(db3.site)).kinds).toContain('member-unattended');
  await db1.api('POST', '/switchover', { leader: 'db1', candidate: 'db3' });
  expect(await group.settled()).toBe(db3);
  await db2.serve();
  await waitFor('its end', () => told('member-unattended').length > 1);
  expect(told('member-unattended')).toEqual(['problem db1', 'resolved db3']);

  renameSync(group.repository, `${group.repository}-away`);
  await waitFor('the outage', () => told('repository-unreachable').length > 0);
  renameSync(`${group.repository}-away`, group.repository);
  await waitFor('its end', () => told('repository-unreachable').length > 1);

  await db1.api('PATCH', '/config', { pause: true, pgtide: { pausedFor: 'a recovery' } });
  await waitFor('the alert', () => told('patroni-paused').length > 0);
  await db1.api('PATCH', '/config', { pause: null });
  await waitFor('its end', () => told('patroni-paused').length > 1);
  expect(told('patroni-paused')).toEqual(['problem db3', 'resolved db3']);
  expect(told('repository-unreachable')).toEqual(['problem db3', 'resolved db3']);

  await db3.stopServe();
  renameSync(group.repository, `${group.repository}-away`);
  await waitFor('a replica to speak', () => told('repository-unreachable').length > 2).finally(() =>
    renameSync(`${group.repository}-away`, group.repository),
  );
  expect(told('repository-unreachable')[2]).toBe('problem db1');
});

test('after a failover, the WAL that the old leader never archived comes from the others', async () => {
  for (const { site } of [db1, db2]) await site.reconfigure({}, { monitor: { every: '1h' } });
  const agent = join(db3.pgdata, 'pgtide/wal-push');
  writeFileSync(agent, 'exit 1\n');
  const rows = [await group.write(db3)];
  const lost = await db3.site.server.switchWal();
  rows.push(await group.write(db3));
  await db3.site.server.switchWal();
  rows.push(await group.write(db3));
  await group.ledgers();
  await db3.die();
  await group.forget(db3);
  const leader = await group.settled([db1, db2]);
  const other = leader === db1 ? db2 : db1;
  await leader.stopServe();
  const after = await group.write(leader);
  await leader.site.archive();
  const object = await db1.site.stored('wal', lost.slice(0, 16), `${lost}.zst`);
  expect(existsSync(object)).toBe(false);

  // A replica that lags has half of that segment, and may have the new history file too.
  const live = await openLocalCluster(loadConfig(other.site.config).clusters.main);
  const lagging = join(group.root, 'lagging');
  cpSync(live.walFolder, lagging, { recursive: true, filter: (path) => !/[0-9A-F]{24}/.test(path) });
  writeFileSync(join(lagging, lost), readFileSync(join(live.walFolder, lost)).fill(0, 200));
  await offerWal({ ...live, walFolder: lagging }, 0);
  expect(existsSync(object)).toBe(false);
  for (const name of readdirSync(dirname(object)))
    if (name.startsWith(lost)) giveToServerUser(join(dirname(object), name));

  await other.site.reconfigure({}, { monitor: { every: '2s' } });
  await waitFor('the segment to be stored', () => existsSync(object));
  await waitFor('the gap to close', async () => (await statusOf(other.site)).kinds.every((kind) => !/gap/.test(kind)));
  const positive = (ids: number[]) => ids.filter((id) => id > 0);
  expect(positive(await other.site.rowsAt())).toEqual([1, ...rows.map(({ row }) => row), after.row]);
  expect(positive(await other.site.rowsAt('--before', rows[1].xid))).toEqual([1, rows[0].row]);
  await other.site.ok('verify');

  // Before it rewinds an old leader, Patroni archives its WAL from another folder.
  const command: string = await leader.site.server.value('show archive_command');
  const path = join(leader.pgdata, 'pg_wal', await leader.site.archive());
  execSync(
    command.replace(/%([p%])/g, (_, letter) => (letter === 'p' ? path : '%')),
    asServerUser,
  );
});

test('Patroni makes a replica from the repository, as the user who runs it', async () => {
  const { text } = reader.take('use-patroni', 'Make replicas from the repository');
  const { postgresql } = parse(db1.localised(text).replace('command: pgtide', `command: ${process.execPath} ${CLI}`));
  expect(reader.unread()).toEqual([]);
  const db4 = await group.add('db4', postgresql);
  const up = [db1, db2, db4];
  await group.settled(up);
  db4.attach();
  expect(db4.log()).toContain('replica has been created using pgtide');
  const [expected, ...others] = await group.ledgers(up);
  expect(others).toEqual([expected, expected]);

  const { name } = await group.settled(up);
  await db4.api('POST', '/switchover', { leader: name, candidate: 'db4' });
  expect(await group.settled(up)).toBe(db4);
  const { row } = await group.write(db4);
  await db4.site.archive();
  expect(await db1.site.rowsAt()).toContain(row);
});
