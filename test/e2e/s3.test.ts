import * as fs from 'node:fs';
import { join } from 'node:path';
import { NO_SCHEDULES, runCli, Site, succeeds } from '../support/pgtide';
import { freePort, startPostgres, waitFor } from '../support/postgres';
import { badWeather, startProxy, type TestProxy } from '../support/proxy';
import { startS3, type TestS3 } from '../support/s3';

// The servers inherit this environment. It must lead to no credentials, and to no host but the test's own.
for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) delete process.env[name];
const OFFLINE = {
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
  AWS_CONFIG_FILE: '/dev/null',
};
Object.assign(process.env, OFFLINE);

const SECRETS = {
  table: 'payroll_of_zanzibar',
  row: 'salary of the harbourmaster',
  label: 'before the merger',
  mark: 'quarter closed',
};

let s3: TestS3;
let proxy: TestProxy;
const sites: Site[] = [];

async function newSite(): Promise<Site> {
  const site = new Site(await startPostgres({ initdb: ['--wal-segsize=1'], settings: { archive_mode: 'on' } }));
  sites.push(site);
  await site.server.query('create table ledger (id int primary key)');
  return site;
}

function initArgs({ server, state }: Site, ...more: string[]): string[] {
  return ['init', '--pgdata', server.pgdata, '--url', server.url, '--state', state, ...more];
}

function objectsBelow(folder: string): [string, Buffer][] {
  const paths = fs.readdirSync(folder, { recursive: true, encoding: 'utf8' });
  return paths
    .filter((path) => fs.statSync(join(folder, path)).isFile())
    .map((path) => [path, fs.readFileSync(join(folder, path))]);
}

beforeAll(async () => {
  s3 = await startS3();
  proxy = await startProxy(s3.endpoint, { latencyMs: 5 });
}, 600_000);
afterAll(async () => {
  for (const site of sites) await site.destroy();
  await proxy?.stop();
  await s3?.stop();
});

test.concurrent('recovers from an encrypted bucket and the passphrase alone, through a bad network', async () => {
  const site = await newSite();
  const { server } = site;
  const [passphrase, wrong] = [join(server.root, 'passphrase'), join(server.root, 'wrong')];
  fs.writeFileSync(passphrase, 'correct horse battery staple\n', { mode: 0o600 });
  fs.writeFileSync(wrong, 'correct horse battery stable\n', { mode: 0o600 });
  const bucket = [
    '--repository',
    `s3://${s3.bucket}/sealed`,
    '--s3-endpoint',
    proxy.endpoint,
    '--s3-credentials',
    s3.credentialsFile,
  ];
  const weather = badWeather(7);
  let refusedDeletes = 0;
  proxy.faults = (request) => {
    const deletes = request.method === 'DELETE' || /[?&]delete\b/.test(request.url ?? '');
    return deletes && ++refusedDeletes ? { status: 403, code: 'AccessDenied' } : weather(request);
  };

  await site.ok(...initArgs(site, ...bucket, '--passphrase-file', passphrase));
  site.configure({ page: 'off' }, NO_SCHEDULES);
  const serving = await site.serve();
  await server.query(`create table ${SECRETS.table} as select '${SECRETS.row}' as note`);
  await site.ok('backup', '--label', SECRETS.label);
  await site.write();
  expect(await site.json('backup', '--incremental')).toMatchObject({ kind: 'incremental' });
  await site.ok('mark', SECRETS.mark);
  await site.write();
  await site.archive();
  expect(refusedDeletes).toBeGreaterThan(0);
  expect(proxy.injected - refusedDeletes).toBeGreaterThan(8);
  expect(server.log()).not.toMatch(/\(node:\d+\)|Warning|deprecat|[Nn]ode\.js|AWS SDK/);

  serving.child.kill('SIGTERM');
  await serving.ended;
  await server.stop('immediate');
  for (const path of [server.pgdata, site.state, site.config]) fs.rmSync(path, { recursive: true, maxRetries: 5 });

  const [to, port] = [join(server.root, 'recovered'), await freePort()];
  const user = process.getuid?.() === 0 ? ['--user', String(fs.statSync(server.root).uid)] : [];
  const machine = ['--state', join(server.root, 'new-state'), '--bin', server.bin, ...user];
  const restore = (file: string) =>
    runCli(['restore', ...bucket, '--passphrase-file', file, ...machine, '--to', to, '--port', String(port)], {
      env: { PGTIDE_FETCH_RETRY_SECONDS: '20' },
    });
  const refused = await restore(wrong);
  expect([refused.code === 0, refused.stderr]).toEqual([false, expect.stringMatching(/passphrase does not/i)]);
  await succeeds(restore(passphrase));
  const recovered = site.attach(to, port);
  expect(await site.rows(recovered)).toEqual([1, 2]);
  expect(await recovered.value(`select note from ${SECRETS.table}`)).toBe(SECRETS.row);

  // Compression alone would hide text from a plain search, so no object may hold a zstd frame either.
  const objects = objectsBelow(join(s3.folder, 'sealed'));
  const isFrame = (bytes: Buffer) => bytes.length >= 4 && [0xfd2fb528, 0x184d2a50].includes(bytes.readUInt32LE(0));
  const texts = [...Object.values(SECRETS), 'correct horse', server.pgdata];
  const readable = objects.filter(
    ([path, bytes]) => isFrame(bytes) || texts.some((text) => path.includes(text) || bytes.includes(text)),
  );
  expect(objects.filter(([path]) => path.endsWith('backup.json'))).toHaveLength(2);
  expect(readable.map(([path]) => path)).toEqual([]);
});

test.concurrent(
  "init and check fail when the credentials are in the user's shell but not in PostgreSQL's",
  async () => {
    const site = await newSite();
    const [, key, secret] = /id = (.*)\n.* = (.*)/.exec(fs.readFileSync(s3.credentialsFile, 'utf8'))!;
    const env = { ...OFFLINE, AWS_ACCESS_KEY_ID: key, AWS_SECRET_ACCESS_KEY: secret };
    const init = site.start(initArgs(site, '--repository', `s3://${s3.bucket}/shell`, '--s3-endpoint', s3.endpoint), {
      env,
    });
    await waitFor('a push to fail', () => site.server.log().includes('archive command failed'), 120_000);
    for (const { code, stdout, stderr } of await Promise.all([init.ended, site.start(['check'], { env }).ended])) {
      expect([code, stdout]).toEqual([
        1,
        expect.stringMatching(/was not archived[^]*does not see your shell's variables/),
      ]);
      expect(stdout + stderr + site.server.log()).not.toContain(secret);
    }
  },
);

test('a backup in a cold storage class is listed as such, refused in a plan, and neither damaged nor built on', async () => {
  const [site, cold] = [await newSite(), await startProxy(s3.endpoint)];
  try {
    await site.ok(...initArgs(site, ...s3.flags('cold', cold.endpoint)));
    site.configure({ page: 'off' }, NO_SCHEDULES);
    await site.serve();
    const { id } = await site.json('backup');
    // The gateway has no classes.
    cold.faults = ({ method, url }) =>
      method === 'GET' && !!url?.includes(`${id}/part-001-000001`) && { status: 403, code: 'InvalidObjectState' };
    cold.rewrite = (body) =>
      body.replace(new RegExp(`(${id}/part-001-000001(?:(?!</Contents>).)*<StorageClass>)STANDARD`), '$1GLACIER');
    const { code, stderr } = await site.run('restore', '--dry-run');
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/part-001-000001[^]*cold storage class[^]*these folders/),
    ]);
    expect(await site.json('backup', '--incremental')).toMatchObject({
      kind: 'full',
      warnings: [expect.stringContaining('cold')],
    });
    expect((await site.ok('verify')).stdout).toContain(`Backup ${id} was not verified`);
    expect((await site.json('list')).backups.map((backup) => backup.cold)).toEqual([true, undefined]);
    expect((await site.json('expire', '--dry-run')).repository.systems[0].kept).toMatchObject([
      { id, flaw: null },
      { flaw: null },
    ]);
  } finally {
    await cold.stop();
  }
});
