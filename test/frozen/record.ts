// node scripts/run.js test/frozen/record.ts NAME [TYPE]
// Writes test/fixtures/NAME: two repositories and a history of every workflow, as this version makes them.
// With TYPE, it writes only the histories of that workflow, and with "group" those of a Patroni group's.
import { cpSync, existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import type { Client } from '@temporalio/client';
import { historyToJSON } from '@temporalio/common/lib/proto-utils';
import { Group } from '../support/patroni';
import { type Site, startSite } from '../support/pgtide';
import { waitFor } from '../support/postgres';

const MAJOR = 15;
const PASSPHRASE = 'the fixture is no secret';

const folder = join(__dirname, '../../test/fixtures', process.argv[2] ?? '');
const onlyType = process.argv[3];

async function runsOf(client: Client) {
  const all = [];
  for await (const run of client.workflow.list()) all.push(run);
  return all.reverse();
}

async function saveHistories(site: Site): Promise<void> {
  const { client, close } = await site.temporal();
  mkdirSync(join(folder, 'histories'));
  for (const [index, { workflowId, runId, type }] of (await runsOf(client)).entries()) {
    if (onlyType && !type.toLowerCase().includes(onlyType.toLowerCase())) continue;
    const history = JSON.parse(historyToJSON(await client.workflow.getHandle(workflowId, runId).fetchHistory()));
    const text = JSON.stringify({ workflowId, history }, (key, value) =>
      ['identity', 'stackTrace'].includes(key) ? undefined : value,
    );
    writeFileSync(join(folder, 'histories', `${String(index).padStart(2, '0')}-${type}.json.gz`), gzipSync(text));
  }
  await close();
}

async function runGroupWorkflows(): Promise<void> {
  const group = new Group();
  try {
    await group.start();
    for (const member of group.members) await member.init('--restart').then(() => member.serve());
    const [{ site }] = group.members;
    await site.ok('backup');
    for (const args of [
      ['restore', '--yes'],
      ['rollback'],
      ['accept'],
      ['restore', '--yes', '--inspect', '--rewind'],
      ['accept'],
    ])
      await site.ok(...args);
    await saveHistories(site);
  } finally {
    await group.destroy();
  }
}

/** A full backup, an incremental, a mark, and a recovery onto a second timeline. */
async function writeHistory(site: Site, name: string): Promise<object> {
  await site.write();
  const full = await site.json('backup', '--label', 'first');
  await site.write();
  await site.ok('backup');
  await site.write();
  await site.ok('mark', 'three rows');
  await site.write();
  const time = await site.now();
  await site.write();
  await site.ok('restore', '--name', 'three rows', '--yes', '--inspect', '--reason', 'a fixture');
  await site.ok('accept');
  await site.write();
  await site.archive();
  await site.ok('pin', full.id);
  await site.ok('verify');
  cpSync(site.repository, join(folder, name), { recursive: true });
  const targets = [
    { args: [], rows: [1, 2, 3, 6] },
    { args: ['--time', time], rows: [1, 2, 3, 4] },
  ];
  return { major: MAJOR, targets, list: await site.json('list') };
}

async function runEveryWorkflow(site: Site): Promise<void> {
  const { root } = site.server;
  await site.rowsAt();
  await site.ok('restore', '--yes');
  await site.ok('rollback');
  await site.ok('restore', '--yes', '--inspect');
  await site.ok('rollback');
  await site.ok('restore', '--yes', '--rewind');
  await site.ok('rollback');
  await site.ok('accept');
  await site.run('restore', '--name', 'no such mark', '--yes');
  await site.ok('drill');
  await site.ok('expire');
  await site.ok('rescue', '--table', 'ledger', '--out', join(root, 'ledger.sql'));
  for (const answer of ['no', 'yes'])
    await site.start(['undo', (await site.write()).xid], { input: `${answer}\n` }).ended;
  await site.ok('undo', (await site.write()).xid, '--yes');
  await site.reconfigure({}, { mirror: join(root, 'mirror'), backup: { at: '02:00' } });
  await site.ok('init');

  const { client, close } = await site.temporal();
  for await (const { scheduleId } of client.schedule.list()) {
    if (scheduleId.includes('backup')) await client.schedule.getHandle(scheduleId).trigger();
  }
  await waitFor('the scheduled backup', async () =>
    (await runsOf(client)).some(({ type, status }) => type === 'scheduledJob' && status.name === 'COMPLETED'),
  );
  await close();
  await saveHistories(site);
}

async function main(): Promise<void> {
  if (existsSync(folder)) throw new Error(`${folder} exists. Give a new name: fixtures are never changed.`);
  mkdirSync(folder, { recursive: true });
  if (onlyType === 'group') return runGroupWorkflows();
  const passphrase = join(folder, 'passphrase');
  writeFileSync(passphrase, `${PASSPHRASE}\n`);
  const expected: Record<string, object> = {};
  for (const name of ['plain', 'encrypted']) {
    const site = await startSite({ major: MAJOR, init: name === 'encrypted' ? ['--passphrase-file', passphrase] : [] });
    try {
      await site.serve();
      expected[name] = await writeHistory(site, name);
      if (name === 'plain') await runEveryWorkflow(site);
    } finally {
      await site.destroy();
    }
  }
  writeFileSync(join(folder, 'expected.json'), `${JSON.stringify(expected, null, 2)}\n`);
  for (const name of onlyType ? readdirSync(folder) : [])
    if (name !== 'histories') rmSync(join(folder, name), { recursive: true });
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
