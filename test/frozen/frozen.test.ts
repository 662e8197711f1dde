import { cpSync, existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { DefaultLogger, Runtime, Worker } from '@temporalio/worker';
import { bundlePath } from '../../src/system/paths';
import * as workflows from '../../src/workflows';
import { runCli, succeeds } from '../support/pgtide';
import { attachPostgres, freePort, giveToServerUser, postgresBin, scratchFolder } from '../support/postgres';

const FIXTURES = join(__dirname, '../fixtures');
const versions = readdirSync(FIXTURES).sort();

function historiesOf(version: string) {
  const folder = join(FIXTURES, version, 'histories');
  return readdirSync(folder).map((name) => ({
    name,
    ...JSON.parse(gunzipSync(readFileSync(join(folder, name))).toString()),
  }));
}

beforeAll(() => void Runtime.install({ logger: new DefaultLogger('ERROR') }));

describe.each(versions)('what version %s stored', (version) => {
  const file = join(FIXTURES, version, 'expected.json');
  // A fixture of one workflow has no repositories.
  const expected = existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : {};

  for (const name of Object.keys(expected))
    test(`the ${name} repository lists, verifies and restores`, async () => {
      const { major, targets, list } = expected[name];
      const [root, bin] = [scratchFolder(), await postgresBin(major)];
      try {
        cpSync(join(FIXTURES, version, name), join(root, 'repo'), { recursive: true });
        for (const entry of readdirSync(root, { recursive: true })) giveToServerUser(join(root, String(entry)));
        const key = name === 'encrypted' ? ['--passphrase-file', join(FIXTURES, version, 'passphrase')] : [];
        const pgtide = (...args: string[]) =>
          succeeds(runCli([...args, '--repository', join(root, 'repo'), '--state', join(root, 'state'), ...key]));

        expect(JSON.parse((await pgtide('list', '--json')).stdout)).toMatchObject(list);
        await pgtide('verify');
        for (const { args, rows } of targets) {
          const [port, pgdata] = [await freePort(), join(root, 'copy')];
          await pgtide('restore', '--to', pgdata, '--port', String(port), '--bin', bin, ...args);
          const copy = attachPostgres({ pgdata, bin, port });
          expect(
            await copy.value('select array_agg(id order by id) from ledger').finally(() => copy.destroy()),
          ).toEqual(rows);
        }
      } finally {
        rmSync(root, { recursive: true, force: true, maxRetries: 5 });
      }
    });

  test('every recorded workflow history replays', async () => {
    // Child ids end in the task queue's name, and a replay's queue is its name and the count of earlier replays.
    const text = JSON.stringify(historiesOf(version));
    const histories = JSON.parse(text.replace(/@local-[0-9a-f]{6}/g, `@replay-${versions.indexOf(version)}`));
    const errors = [];
    for await (const { error } of Worker.runReplayHistories(
      { replayName: 'pgtide-replay', workflowBundle: { codePath: bundlePath('workflows') } },
      histories,
    )) {
      errors.push(error?.message);
    }
    expect(errors).toEqual(histories.map(() => undefined));
  });
});

test('every workflow has a recorded history', () => {
  const recorded = versions.flatMap(historiesOf).map(({ name }) => /-(\w+)\./.exec(name)![1]);
  expect(Object.keys(workflows).filter((type) => !recorded.includes(type))).toEqual([]);
});
