import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { changePassphrase, createRepository, listClusters, openRepository } from '../../src/repository/repository';
import { scratchFolder } from '../support/scratch';

const SYSTEM = { major: 18, systemId: '7', segmentSize: 2 ** 24 };
const root = scratchFolder();
let places = 0;

const newPlace = () => ({ place: join(root, String(++places)) });
const newCluster = (more = {}) => ({ name: 'main', repository: newPlace(), ...more });
const pathIn = ({ repository }, key) => join(repository.place, 'main', key);
const fails = (work, code, message) =>
  expect(work).rejects.toMatchObject({ code, message: expect.stringMatching(message) });

afterAll(() => rmSync(root, { recursive: true }));

test('racing creations agree on one key, which the second repository shares and which hides the data', async () => {
  const cluster = newCluster({ passphrase: 'secret', mirror: { repository: newPlace() } });
  const [one, other] = await Promise.all([createRepository(cluster), createRepository(cluster)]);
  expect(one).toMatchObject({ key: expect.stringMatching(/^[0-9a-f]{64}$/), conditionalWrites: true });
  const second = await openRepository({ ...cluster, repository: cluster.mirror.repository, mirror: undefined });
  expect([other.key, second.key, (await createRepository(cluster)).key]).toEqual([one.key, one.key, one.key]);

  const store = await one.register(SYSTEM);
  await store.put('a', Buffer.from('customer names'));
  expect(readFileSync(pathIn(cluster, '7/a'), 'latin1')).not.toContain('customer');
  expect(readFileSync(pathIn(cluster, 'keys/000001.json'), 'latin1')).not.toContain(one.key);
  cpSync(pathIn(cluster, '7/a'), pathIn(cluster, '7/b'));
  await fails(store.get('b'), 'damaged', 'changed or moved');

  rmSync(cluster.repository.place, { recursive: true });
  expect((await createRepository(cluster)).key).toBe(one.key);
});

test('a wrong, missing or needless passphrase is refused, and a swapped marker does not turn encryption off', async () => {
  const [plain, encrypted] = [newCluster(), newCluster({ passphrase: 'secret' })];
  await Promise.all([createRepository(plain), createRepository(encrypted)]);
  for (const open of [openRepository, createRepository]) {
    await fails(open({ ...encrypted, passphrase: 'wrong' }), 'config', 'does not open');
    await fails(open({ ...encrypted, passphrase: undefined }), 'config', 'no passphrase is set');
    await fails(open({ ...plain, passphrase: 'secret' }), 'config', 'not encrypted');
  }
  await fails(changePassphrase(plain, 'new'), 'refused', 'not encrypted');
  cpSync(pathIn(plain, 'repository.json'), pathIn(encrypted, 'repository.json'));
  await fails(openRepository(encrypted), 'config', 'not encrypted');
});

test('a repository that has lost its key, or has another, is never given a new one', async () => {
  const [cluster, other] = [newCluster({ passphrase: 'secret' }), newCluster({ passphrase: 'secret' })];
  await Promise.all([createRepository(cluster).then((made) => made.register(SYSTEM)), createRepository(other)]);
  await fails(createRepository({ ...cluster, mirror: other }), 'config', 'a key of its own');
  writeFileSync(pathIn(cluster, 'keys/000001.json'), '{}');
  await fails(openRepository(cluster), 'damaged', 'keys/000001.json');
  rmSync(pathIn(cluster, 'keys'), { recursive: true });
  await fails(createRepository(cluster), 'damaged', 'keys folder is empty');
});

test('changing the passphrase keeps the key in both repositories, and can be repeated', async () => {
  const cluster = newCluster({ passphrase: 'old', mirror: { repository: newPlace() } });
  const { key } = await createRepository(cluster);
  await changePassphrase(cluster, 'né');
  await changePassphrase(cluster, 'né');
  for (const { repository } of [cluster, cluster.mirror]) {
    expect((await openRepository({ name: 'main', repository, passphrase: 'né'.normalize('NFD') })).key).toBe(key);
    await fails(openRepository({ name: 'main', repository, passphrase: 'old' }), 'config', 'does not open');
  }
});

test('a missing place, an unknown cluster, a newer format and a damaged marker are each named', async () => {
  const cluster = newCluster();
  await fails(openRepository(cluster), 'unavailable', 'There is no repository at');
  expect(readdirSync(root)).not.toContain(String(places));
  await Promise.all(['main', 'billing'].map((name) => createRepository({ ...cluster, name })));
  writeFileSync(join(cluster.repository.place, 'notes.txt'), '');
  expect(await listClusters(cluster.repository)).toEqual(['billing', 'main']);
  await fails(openRepository({ ...cluster, name: 'mian' }), 'unavailable', 'It has: billing, main');
  writeFileSync(pathIn(cluster, 'repository.json'), '{"format": 2}');
  await fails(openRepository(cluster), 'refused', 'has format 2');
  writeFileSync(pathIn(cluster, 'repository.json'), '{"form');
  await fails(openRepository(cluster), 'damaged', 'repository.json');
});

test('systems are listed in the order of registration, and one cannot change its format', async () => {
  const cluster = newCluster();
  const repository = await createRepository(cluster);
  await Promise.all([
    repository.register({ ...SYSTEM, systemId: '9' }),
    repository.register({ ...SYSTEM, systemId: '9' }),
  ]);
  const store = await repository.register(SYSTEM);
  expect((await repository.systems()).map(({ systemId }) => systemId)).toEqual(['9', '7']);
  await fails(repository.register({ ...SYSTEM, segmentSize: 2 ** 20 }), 'refused', '16 MiB.*1 MiB');
  await store.put('wal/a', Buffer.alloc(1));
  rmSync(pathIn(cluster, '7/system.json'));
  await fails(repository.systems(), 'damaged', 'system.json');
});
