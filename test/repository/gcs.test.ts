import { createVerify, randomBytes } from 'node:crypto';
import { GcsDriver } from '../../src/repository/storage/gcs/driver';
import { NetworkStorage } from '../../src/repository/storage/network/storage';
import { MARKER } from '../../src/repository/storage/storage';
import { startTlsFront } from '../support/gateway';
import { startProxy } from '../support/proxy';
import { secretFile, startGcs } from '../support/stores';
import { makeAuthority } from '../support/tls';
import { describeIfTool, testIfTool } from '../support/tools';
import { askInProcess, serviceAccountKey, startMock } from './identities';

describeIfTool('go')('Google Cloud Storage', () => {
  let gcs, proxy, bearers;
  const open = (more) => {
    const repository = gcs.repository('p', proxy.endpoint);
    return new NetworkStorage(
      new GcsDriver({ ...repository, gcs: { ...repository.gcs, ...more } }, 'main', { attempts: 2, idleMs: 30_000 }),
    );
  };

  beforeAll(async () => {
    gcs = await startGcs();
    proxy = await startProxy(gcs.endpoint);
    await open().create(MARKER, Buffer.from('{}'));
  }, 600_000);
  afterAll(() => Promise.all([proxy.stop(), gcs.stop()]));
  beforeEach(() => {
    bearers = [];
    Object.assign(proxy, { faults: ({ headers }) => void bearers.push(headers.authorization), injected: 0, log: [] });
  });

  test("a service account's key signs its own token, and a faulty file is not quoted", async () => {
    const { file, publicKey } = serviceAccountKey();
    expect(await open({ credentialsFile: secretFile(gcs.root, 'key.json', `\uFEFF${file}`) }).hasMarker()).toBe(true);
    const [head, claims, signature] = bearers[0].slice('Bearer '.length).split('.');
    expect(createVerify('RSA-SHA256').update(`${head}.${claims}`).verify(publicKey, signature, 'base64url')).toBe(true);
    expect(JSON.parse(Buffer.from(claims, 'base64url'))).toMatchObject({
      iss: 'db1@example.com',
      scope: expect.stringContaining('devstorage'),
    });
    const faulty = open({ credentialsFile: secretFile(gcs.root, 'key.json', '{"private_key": hunter2') });
    await expect(faulty.hasMarker()).rejects.toThrow(/^Could not take Google credentials from \S+key\.json\.$/);
  });

  testIfTool('openssl')("the machine's identity brings its token to the store, but only over TLS", async () => {
    const { caFile, server } = makeAuthority(gcs.root);
    const front = await startTlsFront(proxy.endpoint, server);
    const machine = await startMock(
      () => ({ access_token: 'of-the-machine', expires_in: 3600 }),
      {
        'metadata-flavor': 'Google',
      },
      503,
    );
    const env = { GCE_METADATA_HOST: new URL(machine.endpoint).host, HOME: gcs.root, HTTP_PROXY: 'http://127.0.0.1:1' };
    try {
      expect(
        await askInProcess('gcs', { place: 'gs://backups/p', gcs: { endpoint: front.endpoint, caFile } }, env),
      ).toBe('true');
      expect(
        await askInProcess(
          'gcs',
          { place: 'gs://backups/p', gcs: { proxy: 'off' } },
          { ...env, STORAGE_EMULATOR_HOST: proxy.endpoint },
        ),
      ).toBe('true');
      expect(bearers).toEqual(['Bearer of-the-machine', undefined]);
    } finally {
      [front, machine].forEach(({ stop }) => stop());
    }
  });

  test("Google's own words for a missing object need no listing to confirm them", async () => {
    proxy.faults = ({ url }) =>
      url.includes('absent') && { status: 404, body: 'No such object: backups/p/main/absent' };
    expect([await open().read('absent'), proxy.injected]).toEqual([null, 1]);
  });

  test('a session that the store has forgotten is begun again, and one that stored other bytes is no success', async () => {
    const large = randomBytes(17 * 2 ** 20);
    proxy.faults = ({ method }) => method === 'PUT' && proxy.injected === 0 && { status: 410 };
    expect([await open().create('again', large), large.equals(await open().read('again'))]).toEqual(['created', true]);
    // The emulator then has that piece twice.
    proxy.faults = ({ method }) => method === 'PUT' && proxy.injected === 1 && 'lose-answer';
    await expect(open().create('twice', large)).rejects.toThrow('other content than was sent');
  });
});
