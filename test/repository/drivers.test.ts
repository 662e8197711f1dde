// What each driver makes of a network that fails, and of answers that are not its service's own.
import { randomBytes } from 'node:crypto';
import { AzureDriver } from '../../src/repository/storage/azure/driver';
import { GcsDriver } from '../../src/repository/storage/gcs/driver';
import { NetworkStorage } from '../../src/repository/storage/network/storage';
import { S3Driver } from '../../src/repository/storage/s3/driver';
import { SftpDriver } from '../../src/repository/storage/sftp/driver';
import { MARKER } from '../../src/repository/storage/storage';
import { Store } from '../../src/repository/store';
import { getWal, listWal, putWal } from '../../src/repository/wal';
import { mapLimited } from '../../src/system/async';
import { nameOf, segment, SYSTEM } from '../archive/support/segments';
import { startForwardProxy, startTlsFront } from '../support/gateway';
import { startProxy, startTcpProxy } from '../support/proxy';
import { startS3 } from '../support/s3';
import { secretFile, SSHD, startAzure, startGcs, startSftp } from '../support/stores';
import { makeAuthority } from '../support/tls';
import { describeIfTool, testIfTool } from '../support/tools';
import { askInProcess, serviceAccountKey } from './identities';

const ONE_TRY = { attempts: 1, idleMs: 30_000 };
let clusters = 0;

async function newFolder(Driver, repository) {
  const cluster = `cluster${++clusters}`;
  const storage = new NetworkStorage(new Driver(repository, cluster));
  await storage.prepare();
  await storage.create(MARKER, Buffer.from('{}'));
  return { cluster, storage };
}

/** Archives a segment, lists it and reads it through `faulty`. It may fail, but neither lie nor spoil the next try. */
async function archiveDespite(faulty, sound, number) {
  const [name, key] = [nameOf(number), 'ab'.repeat(32)];
  const [shaky, steady] = [faulty, sound].map((storage) => new Store(storage, key, SYSTEM));
  const attempt = async () => {
    await putWal(shaky, name, segment(name));
    return [(await listWal(shaky, name)).length, (await getWal(shaky, name))?.bytes.equals(segment(name))];
  };
  const outcome = await attempt().catch(({ code }) => code);
  expect([[1, true], 'unavailable']).toContainEqual(outcome);
  const again = await putWal(steady, name, segment(name));
  if (outcome !== 'unavailable') expect(again).toBe('duplicate');
  expect((await getWal(steady, name)).bytes.equals(segment(name))).toBe(true);
  return outcome === 'unavailable';
}

function overHttp(kind, Driver, start) {
  let store, proxy, cluster, sound;
  const through = (policy = { attempts: 2, idleMs: 30_000 }) =>
    new NetworkStorage(new Driver(store.repository('p', proxy.endpoint), cluster, policy));

  beforeAll(async () => {
    store = await start();
    proxy = await startProxy(store.endpoint);
  }, 600_000);
  afterAll(() => Promise.all([proxy.stop(), store.stop()]));
  beforeEach(async () => {
    Object.assign(proxy, { faults: () => undefined, injected: 0, log: [] });
    ({ cluster, storage: sound } = await newFolder(Driver, store.repository('p')));
  });

  test.each(['cut-request', 'lose-answer', 'cut-answer', { status: 503 }, { status: 200 }, { status: 404 }])(
    'with each request in turn met by %j, archiving fails loudly, and the next try stores the file',
    async (fault) => {
      let failures = 0;
      for (let number = 0; proxy.injected === number; number++) {
        let requests = 0;
        proxy.faults = () => requests++ === number && fault;
        failures += Number(await archiveDespite(through(ONE_TRY), sound, number + 1));
      }
      expect(failures).toBeGreaterThanOrEqual(3);
    },
  );

  test.each([
    ['a 403', { status: 403 }],
    ["a proxy's own 404", { status: 404, body: '<html>No such page</html>' }],
    ['lasting throttling', { status: 429 }],
    ['silence', 'hang'],
  ])('%s is never taken for absence', async (_, fault) => {
    proxy.faults = ({ url }) => !url.includes(MARKER) && fault;
    const storage = through({ attempts: 2, idleMs: fault === 'hang' ? 200 : 30_000 });
    for (const call of [() => storage.read('absent'), () => storage.list(''), () => storage.remove(['absent'])])
      await expect(call()).rejects.toMatchObject({ code: 'unavailable' });
  });

  test('a missing bucket is never taken for absence', async () => {
    const repository = store.repository('p');
    const missing = new NetworkStorage(
      new Driver({ ...repository, place: repository.place.replace('backups', 'none') }, 'c'),
    );
    for (const call of [() => missing.hasMarker(), () => missing.isEmpty()])
      await expect(call()).rejects.toMatchObject({ hint: expect.stringContaining('does not create') });
  });

  // The gateway's pages are tested in s3.test.ts, where the objects can be made as files.
  if (kind !== 's3')
    test('listings go past the first page', async () => {
      const names = Array.from({ length: 7 }, (_, index) => String(index));
      await mapLimited(names, 4, (name) => sound.create(`many/${name}/object`, Buffer.from(name)));
      const repository = store.repository('p', proxy.endpoint);
      // A service may always give a shorter page. A SAS, unlike a key, does not sign the query.
      if (kind === 'azure') repository.azure.credentialsFile = secretFile(store.root, 'sas', await store.sas('rl'));
      proxy.faults = (request) => void (request.url += kind === 'azure' ? '&maxresults=2' : '&maxResults=2');
      const storage = new NetworkStorage(new Driver(repository, cluster));
      expect(await storage.list('many/')).toHaveLength(names.length);
      expect(proxy.log.length).toBeGreaterThan(3);
      expect((await storage.folders('many/')).sort()).toEqual(names);
    });

  test("only a backup's data is given the storage class, whatever its size", async () => {
    const storageClass = { s3: 'STANDARD_IA', azure: 'Cool', gcs: 'NEARLINE' }[kind];
    const repository = store.repository('p', proxy.endpoint);
    const storage = new NetworkStorage(
      new Driver({ ...repository, [kind]: { ...repository[kind], storageClass } }, cluster),
    );
    const sent = [];
    proxy.faults = ({ url, headers }) =>
      void sent.push([url, headers['x-amz-storage-class'] ?? headers['x-ms-access-tier']]);
    await storage.create('record', Buffer.from('a'));
    await storage.create('small', Buffer.from('a'), true);
    await storage.create('large', randomBytes(17 * 2 ** 20), true);
    const classOf = async (name) =>
      kind === 'gcs'
        ? (await (await fetch(`${store.endpoint}/storage/v1/b/backups/o/p%2F${cluster}%2F${name}`)).json()).storageClass
        : (sent.find(([url, given]) => url.includes(`/${name}`) && given)?.[1] ?? 'STANDARD');
    expect(await Promise.all(['record', 'small', 'large'].map(classOf))).toEqual([
      'STANDARD',
      storageClass,
      storageClass,
    ]);
  });

  testIfTool('openssl')('it goes through a proxy with a password, to a store with a private authority', async () => {
    const { caFile, server } = makeAuthority(store.root);
    const [front, gateway] = [await startTlsFront(store.endpoint, server), await startForwardProxy()];
    const repository = store.repository('p', front.endpoint);
    const login = kind === 'gcs' && { credentialsFile: secretFile(store.root, 'key.json', serviceAccountKey().file) };
    const reach = (more) =>
      askInProcess(kind, { ...repository, [kind]: { ...repository[kind], ...login, ...more } }, {});
    try {
      expect(await reach({})).toContain(`${kind}.caFile`);
      expect(await reach({ caFile, proxy: gateway.url.replace('p%40ss', 'hunter2') })).toMatch(
        /^(?!.*hunter2).*through the proxy.*407/,
      );
      expect(await reach({ caFile, proxy: gateway.url })).toBe('false');
      expect(gateway.asked.at(-1)).toBe(`CONNECT ${new URL(front.endpoint).host}`);
    } finally {
      [front, gateway].forEach(({ stop }) => stop());
    }
  });
}

describeIfTool('go')('S3', () => overHttp('s3', S3Driver, startS3));
describe('Azure', () => overHttp('azure', AzureDriver, startAzure));
describeIfTool('go')('Google Cloud Storage', () => overHttp('gcs', GcsDriver, startGcs));

testIfTool(SSHD)(
  'SFTP: with the connection cut after each packet in turn, archiving fails loudly, and the next try stores the file',
  async () => {
    const store = await startSftp();
    let packets = 0;
    const proxy = await startTcpProxy(store.endpoint, () => packets);
    try {
      const { cluster, storage } = await newFolder(SftpDriver, store.repository('p'));
      const faulty = () => new NetworkStorage(new SftpDriver(store.repository('p', proxy.endpoint), cluster, ONE_TRY));
      while (await archiveDespite(faulty(), storage, packets + 1)) packets++;
      expect(packets).toBeGreaterThan(15);
      expect(await storage.sweep(Date.now() + 60_000)).toBeGreaterThan(0);
      expect(await storage.sweep(Date.now() + 60_000)).toBe(0);
    } finally {
      proxy.stop();
      await store.stop();
    }
  },
);
