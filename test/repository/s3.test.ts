import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { NetworkStorage } from '../../src/repository/storage/network/storage';
import { S3Driver } from '../../src/repository/storage/s3/driver';
import { MARKER } from '../../src/repository/storage/storage';
import { bundlePath } from '../../src/system/paths';
import { SLOW_DOWN, startProxy } from '../support/proxy';
import { startS3 } from '../support/s3';

const MiB = 2 ** 20;
let s3, proxy, storage, cluster;
let clusters = 0;

const driverOf = (repository = s3.repository('p', proxy.endpoint), idleMs = 30_000) =>
  new S3Driver(repository, cluster, { attempts: 3, idleMs });
const withCredentials = (credentialsFile) =>
  new NetworkStorage(driverOf({ ...s3.repository('p'), s3: { endpoint: s3.endpoint, credentialsFile } }));

function once(matches, fault) {
  proxy.faults = (request) => proxy.injected === 0 && matches(request) && fault;
}

beforeAll(async () => {
  s3 = await startS3();
  proxy = await startProxy(s3.endpoint);
}, 600_000);
afterAll(() => Promise.all([proxy.stop(), s3.stop()]));
beforeEach(async () => {
  Object.assign(proxy, { faults: () => undefined, injected: 0 });
  cluster = `cluster${++clusters}`;
  storage = new NetworkStorage(driverOf());
  await storage.create(MARKER, Buffer.from('{}'));
});

test.each([
  ['a 403', { status: 403, code: 'AccessDenied' }, /AccessDenied/],
  ["a proxy's own 404", { status: 404, body: 'no such page' }, /404/],
  ['lasting throttling', SLOW_DOWN, /SlowDown/],
  ['a cut connection', 'cut-request', /hang up|ECONNRESET/],
])('%s is never taken for absence', async (_, fault, message) => {
  proxy.faults = ({ url }) => !url.includes(MARKER) && fault;
  await expect(storage.read('absent')).rejects.toThrow(message);
  await expect(storage.list('')).rejects.toMatchObject({ code: 'unavailable' });
});

test('a time-out is never taken for absence', async () => {
  proxy.faults = () => 'hang';
  await expect(new NetworkStorage(driverOf(undefined, 100)).read('absent')).rejects.toMatchObject({
    code: 'unavailable',
  });
});

test('a missing bucket is never taken for absence', async () => {
  const missing = new NetworkStorage(driverOf({ ...s3.repository(), place: 's3://no-such-bucket' }));
  for (const call of [() => missing.hasMarker(), () => missing.read('a'), () => missing.create('a', Buffer.alloc(1))]) {
    await expect(call()).rejects.toMatchObject({
      code: 'unavailable',
      hint: expect.stringContaining('create buckets'),
    });
  }
});

test('an empty "200 OK" is not an empty listing', async () => {
  proxy.faults = ({ url }) => url.includes('list-type') && { status: 200 };
  await expect(storage.list('')).rejects.toThrow('not a listing');
});

test('a write whose answer was lost gives "exists", small or large', async () => {
  once(({ method }) => method === 'PUT', 'lose-answer');
  expect(await storage.create('small', Buffer.from('mine'))).toBe('exists');
  expect(String(await storage.read('small'))).toBe('mine');

  const large = randomBytes(17 * MiB);
  proxy.injected = 0;
  once(({ method, url }) => method === 'POST' && url.includes('uploadId'), 'lose-answer');
  expect(await storage.create('large', large)).toMatch(/exists|created/);
  expect([proxy.injected, large.equals(await storage.read('large'))]).toEqual([1, true]);
});

test('an error inside the "200 OK" that ends an upload is no success', async () => {
  proxy.faults = ({ method, url }) =>
    method === 'POST' && url.includes('uploadId') && { status: 200, code: 'InternalError' };
  await expect(storage.create('large', Buffer.alloc(17 * MiB))).rejects.toMatchObject({ code: 'unavailable' });
  expect(await storage.read('large')).toBeNull();
});

test('an upload stops reading its source while the store takes no parts', async () => {
  proxy.faults = ({ url }) => url.includes('partNumber') && SLOW_DOWN;
  let taken = 0;
  async function* endless() {
    for (const chunk = Buffer.alloc(MiB); ; taken++) yield chunk;
  }
  await expect(storage.create('endless', endless())).rejects.toThrow('SlowDown');
  expect(taken).toBeLessThanOrEqual(32);
  expect(await storage.sweep(Date.now() + 60_000)).toBe(0);
});

test.each([501, 400])(
  'a store that rejects the condition with %d is still written to, and is found out',
  async (status) => {
    proxy.faults = ({ headers }) => 'if-none-match' in headers && { status, code: 'NotImplemented' };
    expect(await storage.create('a', Buffer.from('first'))).toBe('created');
    expect(await storage.create('a', Buffer.from('second'))).toBe('exists');
    expect(await storage.refusesOverwrite()).toBe(false);
  },
);

test("it follows the store's word on the bucket's region", async () => {
  const moved = { status: 301, code: 'PermanentRedirect', headers: { 'x-amz-bucket-region': 'us-east-1' } };
  proxy.faults = ({ headers }) => headers.authorization.includes('/eu-west-1/') && moved;
  const { place, s3: settings } = s3.repository('p', proxy.endpoint);
  const elsewhere = new NetworkStorage(driverOf({ place, s3: { ...settings, region: 'eu-west-1' } }));
  expect([await elsewhere.hasMarker(), await elsewhere.hasMarker(), proxy.injected]).toEqual([true, true, 1]);
});

test('a region that only an error names is followed, also by a first write, and so is that of the credentials file', async () => {
  const inRegion = (s3Settings) =>
    new NetworkStorage(
      driverOf({
        place: s3.repository('p').place,
        s3: { endpoint: proxy.endpoint, credentialsFile: s3.credentialsFile, ...s3Settings },
      }),
    );
  const body =
    "<Error><Code>AuthorizationHeaderMalformed</Code><Message>the region 'eu-west-1' is wrong; expecting 'us-east-1'</Message></Error>";
  proxy.faults = ({ headers }) => headers.authorization.includes('/eu-west-1/') && { status: 400, body };
  expect(await inRegion({ region: 'eu-west-1' }).create('a', Buffer.from('a'))).toBe('created');

  const credentialsFile = join(dirname(s3.credentialsFile), 'with-region');
  writeFileSync(credentialsFile, `${readFileSync(s3.credentialsFile, 'utf8')}region = eu-west-1\n`);
  proxy.injected = 0;
  await inRegion({ credentialsFile }).hasMarker();
  expect(proxy.injected).toBe(1);
});

test('after a conflict on completing an upload, a new upload is made', async () => {
  const completions = [];
  proxy.faults = ({ method, url }) =>
    method === 'POST' &&
    url.includes('uploadId') &&
    completions.push(url) &&
    url === completions[0] && { status: 409, code: 'ConditionalRequestConflict' };
  const large = randomBytes(17 * MiB);
  expect(await storage.create('large', large)).toBe('created');
  expect([completions.length, large.equals(await storage.read('large'))]).toEqual([2, true]);
});

test('a token that has expired is replaced from the file within the same call', async () => {
  const file = join(dirname(s3.credentialsFile), 'with-token');
  writeFileSync(file, `${readFileSync(s3.credentialsFile, 'utf8')}aws_session_token = old\n`);
  const rotating = new NetworkStorage(
    driverOf({ ...s3.repository('p'), s3: { endpoint: proxy.endpoint, credentialsFile: file } }),
  );
  proxy.faults = () => ({ status: 404, code: 'NoSuchKey' });
  await rotating.hasMarker();
  writeFileSync(file, readFileSync(s3.credentialsFile));
  proxy.faults = ({ headers }) => 'x-amz-security-token' in headers && { status: 400, code: 'ExpiredToken' };
  expect([await rotating.hasMarker(), proxy.injected]).toEqual([true, 2]);
});

test('listings go past the first page', async () => {
  const names = Array.from({ length: 1100 }, (_, index) => String(index));
  for (const name of names) {
    mkdirSync(join(s3.folder, 'p', cluster, 'many', name), { recursive: true });
    writeFileSync(join(s3.folder, 'p', cluster, 'many', name, 'object'), name);
  }
  expect(await storage.list('many/')).toHaveLength(names.length);
  expect((await storage.folders('many/')).sort()).toEqual(names.sort());
});

test('abandoned uploads are swept, unless recent or spared', async () => {
  for (const key of ['abandoned', 'spared']) {
    const upload = await driverOf().begin(key, false);
    await upload.send(0, Buffer.from('part'));
  }
  expect(await storage.sweep(Date.now() - 3600_000)).toBe(0);
  expect(await storage.sweep(Date.now() + 60_000, (key) => key === 'spared')).toBe(1);
  expect(await storage.sweep(Date.now() + 60_000)).toBe(1);
});

test('a faulty credentials file is named, its secret is not, and a mended one is taken up', async () => {
  const file = join(dirname(s3.credentialsFile), 'rotating');
  const rotating = withCredentials(file);
  await expect(rotating.hasMarker()).rejects.toMatchObject({ code: 'config', message: expect.stringContaining(file) });
  writeFileSync(file, '[default]\n');
  await expect(rotating.hasMarker()).rejects.toMatchObject({ code: 'config' });
  writeFileSync(file, '[default]\naws_access_key_id = pgtide-test\naws_secret_access_key = outdated\n');
  await expect(rotating.hasMarker()).rejects.toThrow(/^(?!.*outdated).*HTTP 403/);
  writeFileSync(file, `\uFEFF${readFileSync(s3.credentialsFile, 'utf8').replaceAll('\n', '\r\n')}`);
  expect(await rotating.hasMarker()).toBe(true);
});

test("the bundle takes the SDK's usual credentials, prints nothing, and needs no file after it has loaded", async () => {
  const script = `
    const fs = require('node:fs'), [bundle, copy, repository, cluster] = process.argv.slice(1);
    fs.copyFileSync(bundle, copy);
    const { openS3 } = require(copy);
    fs.rmSync(copy);
    openS3(JSON.parse(repository), cluster).create('a', Buffer.from('a')).then(console.log);`;
  const repository = JSON.stringify({ place: s3.repository('p').place, s3: { endpoint: s3.endpoint } });
  const args = ['-e', script, bundlePath('s3'), join(dirname(s3.credentialsFile), 's3.js'), repository, cluster];
  const env = { AWS_EC2_METADATA_DISABLED: 'true', AWS_SHARED_CREDENTIALS_FILE: s3.credentialsFile };
  expect({ ...(await promisify(execFile)(process.execPath, args, { env })) }).toEqual({
    stdout: 'created\n',
    stderr: '',
  });
});
