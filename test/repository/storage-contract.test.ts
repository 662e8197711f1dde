import { randomBytes } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { retryDuringOutage } from '../../src/backup/outage';
import { listClusters, openStorage, probeConditionalWrites } from '../../src/repository/storage/open';
import { MARKER } from '../../src/repository/storage/storage';
import { UNWATCHED } from '../../src/system/job-control';
import { freePort } from '../../src/system/ports';
import { badWeather, startProxy, startTcpProxy } from '../support/proxy';
import { startS3 } from '../support/s3';
import { scratchFolder } from '../support/scratch';
import { obtainProgram } from '../support/store-programs';
import { makeSshKey, SSHD, startAzure, startGcs, startServer, startSftp } from '../support/stores';
import { describeIfTool } from '../support/tools';

const MiB = 2 ** 20;
const large = randomBytes(17 * MiB + 5);

async function local() {
  const place = scratchFolder();
  return { repository: { place }, stop: () => rm(place, { recursive: true }) };
}

const direct = (start) => async () => {
  const store = await start();
  return { repository: store.repository('deep/er'), stop: store.stop };
};

const stormy = (start, front) => async () => {
  const store = await start();
  const proxy = await front(store.endpoint);
  const stop = async () => {
    await Promise.all([proxy.stop(), store.stop()]);
    expect(proxy.injected).toBeGreaterThan(10);
  };
  return { repository: store.repository('', proxy.endpoint), stop };
};

async function rclonesSftp() {
  const [root, port] = [scratchFolder(), await freePort()];
  const host = makeSshKey(root, 'host');
  mkdirSync(`${root}/data`);
  const args = [
    'serve',
    'sftp',
    '--config',
    '',
    '--cache-dir',
    root,
    '--addr',
    `127.0.0.1:${port}`,
    '--key',
    host.file,
  ];
  const stop = await startServer(root, port, await obtainProgram('rclone'), [
    ...args,
    '--user',
    'u',
    '--pass',
    'p',
    'data',
  ]);
  return {
    repository: { place: `sftp://u@127.0.0.1:${port}/~/r`, sftp: { password: 'p', hostKey: host.fingerprint } },
    stop,
  };
}

const overHttp = (endpoint) => startProxy(endpoint, { latencyMs: 2, faults: badWeather(5) });
// Google ignores a piece that it has already, where the emulator appends it again.
const overGoogleHttp = (endpoint) => {
  const weather = badWeather(5);
  const faults = (request) => {
    const fault = weather(request);
    return request.method === 'PUT' && typeof fault === 'string' ? 'cut-request' : fault;
  };
  return startProxy(endpoint, { latencyMs: 2, faults });
};
// Each connection is cut later than the one before, so every step of the protocol has its turn.
const overSsh = (endpoint) =>
  startTcpProxy(endpoint, (connection) => 14 + ((connection * 7) % 23) + (connection % 3 ? 0 : 2000));

/** Hands out one buffer again and again, as the contract allows. */
async function* reusing(data, size) {
  const chunk = Buffer.alloc(size);
  for (let at = 0; at < data.length; at += size) yield chunk.subarray(0, data.copy(chunk, 0, at));
}

const KINDS = [
  { name: 'a local folder', start: local, tools: [] },
  { name: 'S3', start: direct(startS3), tools: ['go'] },
  { name: 'S3 behind latency, 503s and cut connections', start: stormy(startS3, overHttp), tools: ['go'], lossy: true },
  {
    name: 'a store that ignores conditional writes',
    start: direct(() => startS3('rclone')),
    tools: ['micromamba'],
    conditional: false,
  },
  { name: 'Azure', start: direct(startAzure), tools: [] },
  {
    name: 'Azure behind latency, 503s and cut connections',
    start: stormy(startAzure, overHttp),
    tools: [],
    lossy: true,
  },
  { name: 'Google Cloud Storage', start: direct(startGcs), tools: ['go'] },
  {
    name: 'Google Cloud Storage behind latency, 503s and cut connections',
    start: stormy(startGcs, overGoogleHttp),
    tools: ['go'],
    lossy: true,
  },
  { name: 'SFTP', start: direct(startSftp), tools: [SSHD] },
  {
    name: "rclone's SFTP, which empties a file that is opened again",
    start: rclonesSftp,
    tools: ['micromamba', 'ssh-keygen'],
    conditional: false,
  },
  { name: 'SFTP behind cut connections', start: stormy(startSftp, overSsh), tools: [SSHD], lossy: true },
];

for (const kind of KINDS) describeIfTool(...kind.tools)(kind.name, () => keepsTheContract(kind));

function keepsTheContract({ start, conditional = true, lossy = false }) {
  let place, storage;
  let clusters = 0;
  // Where an answer is lost, the retry finds the first try's object.
  const stored = lossy ? /created|exists/ : /created/;
  const keys = async (prefix) => (await storage.list(prefix)).map(({ key }) => key).sort();
  const put = (...names) => Promise.all(names.map((name) => storage.create(name, Buffer.from(name))));

  beforeAll(async () => void (place = await start()), 600_000);
  afterAll(() => place.stop());
  beforeEach(async () => {
    storage = openStorage(place.repository, `cluster${++clusters}`);
    await storage.prepare();
    await storage.create(MARKER, Buffer.from('{}'));
  });

  test('gives back what was stored, and never overwrites it', async () => {
    expect(await storage.read('a/b c+é')).toBeNull();
    expect(await storage.create('a/b c+é', Buffer.from('first'))).toMatch(stored);
    expect(await storage.create('a/b c+é', Buffer.from('second'))).toBe('exists');
    expect(await storage.create('a/b c+é', reusing(Buffer.from('third'), 2))).toBe('exists');
    expect(String(await storage.read('a/b c+é'))).toBe('first');
    await storage.create('empty', reusing(Buffer.alloc(0), 1));
    expect(await storage.read('empty')).toHaveLength(0);
  });

  test('reads ranges, up to and past the end', async () => {
    await storage.create('digits', Buffer.from('0123456789'));
    const read = async (offset, length) => String(await storage.read('digits', { offset, length }));
    expect([await read(2, 3), await read(8, 5), await read(10, 1), await read(99, 1), await read(3, 0)]).toEqual([
      '234',
      '89',
      '',
      '',
      '',
    ]);
    expect(await storage.read('absent', { offset: 1, length: 1 })).toBeNull();
  });

  test('streams a large object from a reused buffer, and never overwrites with one', async () => {
    // As in a backup, the stream is made anew after an outage.
    const upload = (data, size) =>
      retryDuringOutage(lossy ? 60_000 : 0, UNWATCHED, () => storage.create('large', reusing(data, size)));
    expect(await upload(large, MiB - 1)).toMatch(stored);
    expect(await upload(large.subarray(7 * MiB), MiB)).toBe('exists');
    expect(large.equals(await storage.read('large'))).toBe(true);
    const across = { offset: 8 * MiB - 3, length: 9 };
    expect(await storage.read('large', across)).toEqual(large.subarray(across.offset, across.offset + 9));
  });

  test.each([1, 9 * MiB])('a source that fails after %d bytes leaves nothing, and its error stands', async (size) => {
    async function* failing() {
      yield large.subarray(0, size);
      throw new Error('the source broke');
    }
    await expect(storage.create('broken', failing())).rejects.toThrow(/^the source broke$/);
    expect(await keys('')).toEqual([MARKER]);
    if (!lossy) expect(await storage.sweep(Date.now() + 60_000)).toBe(0);
  });

  test('lists by prefix and by folder, and removes', async () => {
    await put('wal/01/x', 'wal/01/y', 'wal/02/z', 'walrus');
    expect(await keys('wal/')).toEqual(['wal/01/x', 'wal/01/y', 'wal/02/z']);
    expect(await keys('wal/01/y')).toEqual(['wal/01/y']);
    expect(await keys('nothing/')).toEqual([]);
    const [object] = await storage.list('walr');
    expect(object.size).toBe(6);
    expect(Math.abs(object.modifiedAt - Date.now())).toBeLessThan(120_000);
    expect(await storage.folders('')).toEqual(['wal']);
    expect((await storage.folders('wal/')).sort()).toEqual(['01', '02']);
    await storage.remove(['wal/01/x', 'wal/02/z', 'never/there']);
    expect(await keys('wal/')).toEqual(['wal/01/y']);
    expect(await listClusters(place.repository)).toContain(`cluster${clusters}`);
  });

  test('tells whether racing writers are kept apart, and if so lets one win', async () => {
    expect(await probeConditionalWrites(storage)).toBe(conditional);
    if (!conditional || lossy) return;
    const outcomes = await Promise.all([...'0123456789'].map((digit) => storage.create('raced', Buffer.from(digit))));
    expect(outcomes.filter((outcome) => outcome === 'created')).toHaveLength(1);
    expect(String(await storage.read('raced'))).toBe(String(outcomes.indexOf('created')));
  });

  test('without the marker, nothing counts as absent', async () => {
    await storage.remove([MARKER]);
    expect(await storage.hasMarker()).toBe(false);
    const calls = [
      storage.read('a'),
      storage.list(''),
      storage.folders(''),
      put('a'),
      storage.remove(['a']),
      storage.sweep(0),
    ];
    await Promise.all(calls.map((call) => expect(call).rejects.toMatchObject({ code: 'unavailable' })));
  });

  test('an emptied place is noticed at once, also by whoever has just used it', async () => {
    await put('a');
    const other = openStorage({ ...place.repository, other: true }, `cluster${clusters}`);
    await other.remove(['a', MARKER]);
    for (const call of [() => storage.read('a'), () => storage.list(''), () => put('b')])
      await expect(call()).rejects.toThrow('is not there');
  });

  test('refuses a key that climbs out', async () => {
    await expect(storage.read(`../cluster1/${MARKER}`)).rejects.toThrow('climbs out');
  });
}
