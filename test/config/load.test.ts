import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { configFromText, configFromValues, findConfigFile, loadConfig, selectCluster } from '../../src/config/load';
import { explain } from '../../src/errors';
import { SAVED_AS, useFolder } from './folder';

const { folder, write } = useFolder();
const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const MINIMAL = 'clusters:\n  main:\n    pgdata: /data\n    repository: bäckups\n';
const load = (text: string | Buffer) => loadConfig(write('pgtide.yaml', text));
const withKey = (line: string) => `${MINIMAL}    ${line}\n`;

function complaint(text: string | Buffer): string {
  try {
    load(text);
  } catch (error) {
    expect(error).toMatchObject({ code: 'config' });
    return explain(error);
  }
  throw new Error('The configuration was accepted.');
}

test('two keys are enough, and the rest has defaults', () => {
  const config = load(`state: st\n${MINIMAL}`);
  expect(config).toMatchObject({
    host: 'local',
    signingKeyFile: join(folder, 'st/request.key'),
    page: { host: '127.0.0.1', port: 8432 },
  });
  expect(selectCluster(config)).toMatchObject({
    repository: { place: join(folder, 'bäckups') },
    backup: { at: { times: [{ hour: 2, minute: 0 }] }, fullEvery: 7 * DAY },
    monitor: { every: MINUTE, stalledAfter: 5 * MINUTE, backupOverdueAfter: 26 * HOUR, remindEvery: 4 * HOUR },
    retention: { window: 14 * DAY, minimum: 2, weekly: 0 },
    verify: { at: { times: [{ weekday: 6, hour: 4, minute: 0 }] } },
    drill: { at: { times: [{ weekday: 0, hour: 4, minute: 0 }] }, checks: [] },
  });
});

test('reads short forms, units, shared blocks, and text that looks like a number', () => {
  const config = load(`
temporal: t.internal:7233
page: off
webhook: https://example.com/hook
clusters:
  a: &common
    pgdata: /a
    repository: s3://bucket/pg/
    s3: { endpoint: "http://127.0.0.1:9000", pathStyle: yes }
    passphrase: 007
    mirror: /second
    backup: { at: sun 3:30, timezone: europe/berlin, maxRate: 2MiB/s }
    retention: { window: 1w 12h, weekly: 4 }
    verify: off
    drill: { checks: [select 1, { database: shop, sql: select 2 }] }
  b: { <<: *common, pgdata: /b, mirror: { repository: /third, retention: { weekly: 1 } } }
`);
  expect(config).toMatchObject({ host: hostname(), page: null, webhook: { url: 'https://example.com/hook' } });
  expect(config.clusters.a).toMatchObject({
    repository: { place: 's3://bucket/pg', s3: { pathStyle: true } },
    passphrase: '007',
    mirror: { repository: { place: '/second' }, every: MINUTE, retention: { window: 7.5 * DAY, weekly: 4 } },
    backup: { at: { times: [{ weekday: 0, hour: 3, minute: 30 }] }, timezone: 'Europe/Berlin', maxRate: 2 ** 21 },
    monitor: { backupOverdueAfter: 7 * DAY + 2 * HOUR },
    verify: { at: null },
  });
  expect(config.clusters.a.drill.checks).toEqual([
    { database: 'postgres', sql: 'select 1' },
    { database: 'shop', sql: 'select 2' },
  ]);
  expect(config.clusters.b.mirror?.retention).toMatchObject({ window: 7.5 * DAY, weekly: 1 });
});

test("the manual's examples are valid", () => {
  const manual = readFileSync(join(__dirname, '../../docs/reference/configuration.md'), 'utf8');
  const examples = [...manual.matchAll(/```yaml\n(.*?)```/gs)];
  expect(examples.map(([, text]) => selectCluster(load(text)).name)).toEqual(['main', 'main']);
});

test.each(SAVED_AS)('a file with %s reads the same', (_, save) => expect(load(save(MINIMAL))).toEqual(load(MINIMAL)));

test('a file in a legacy code page is refused, since its paths would change', () => {
  expect(complaint(Buffer.from(MINIMAL, 'latin1'))).toContain('line 4: This is not UTF-8');
});

test('names every problem at once, with its line and the nearest key', () => {
  const text = `log: xml\n${MINIMAL}    retension: {}\n    monitor:\n      every: 5\n      stalled_after: 5m\n  b: {}\n`;
  expect(complaint(text).split('\n').slice(1, -1)).toEqual([
    '  line 1: log must be text or json.',
    '  line 6: clusters.main.retension is unknown. Did you mean retention?',
    expect.stringContaining('line 8: clusters.main.monitor.every must be a duration with a unit'),
    '  line 9: clusters.main.monitor.stalled_after is unknown. Did you mean stalledAfter?',
    '  line 10: clusters.b.pgdata is missing.',
    '  line 10: clusters.b.repository is missing.',
  ]);
});

test.each([
  ['', /at least one cluster/],
  [`state:\u00a0/s\n${MINIMAL}`, /line 1: .*no-break space/],
  ['- a', /must hold keys and values/],
  [`page: 0.0.0.0:8432\n${MINIMAL}`, /line 1: page needs a token/],
  [`page: { host: 127.0.0.1.example.com }\n${MINIMAL}`, /needs a token/],
  [`host: a/b\n${MINIMAL}`, /host must be at most 63/],
  [`email: { url: mail.internal, from: a@b, to: [] }\n${MINIMAL}`, /at least one address.*\n.*smtp:\/\//],
  [MINIMAL.replace('main', '..'), /needs a name/],
  [MINIMAL.replace('bäckups', '/data/backups'), /outside the data directory/],
  [MINIMAL.replace('bäckups', 'ftp://bucket'), /a folder, or one of s3:/],
  [MINIMAL.replace('bäckups', 'backup@vault:/srv'), /written like sftp:/],
  [MINIMAL.replace('bäckups', 'sftp://backup:secret@vault/srv'), /^(?![^]*secret)[^]*such as a password/],
  [MINIMAL.replace('bäckups', '~/backups'), /not expanded/],
  [`${MINIMAL}  b: { pgdata: /data/, repository: r }`, /line 5: .* also the data directory of main/],
  [withKey('mirror: bäckups'), /another place/],
  [withKey('s3: { region: eu }'), /repository is a folder/],
  [withKey('passphrase:'), /passphrase is empty/],
  [withKey('passphrase: ${PASS}'), /Write \{ env: NAME \}/],
  [withKey('monitor: { every: 6M }'), /every must be a duration/],
  [withKey('retention: { minimum: 0 }'), /whole number from 1/],
  [withKey('monitor: { every: 0s }'), /more than zero/],
  [withKey('backup: { at: "24:00", timezone: IST }'), /24-hour time.*\n.*zone name/],
  [withKey('pgdata: /other'), /line 5: This key is given twice/],
  [`${MINIMAL}\tbin: /x`, /line 5: Indent with spaces/],
])('refuses %j', (text, expected) => expect(complaint(text)).toMatch(expected));

test.each([
  'password: *hunter2',
  'password: !hunter2',
  'password: >hunter2',
  'password: "hunter2',
  'password: {hunter2}',
  'password: [hunter2]',
  'password: a: hunter2',
  'password hunter2',
  'password:hunter2',
  'password: { env: hunter2! }',
  'pasword: hunter2',
  'mirror: { repository: a,hunter2 }',
  'mirror: { repository hunter2 }',
  'mirror: s3://key:hunter2@bucket',
  'mirror: { repository: s3://key:a,hunter2@bucket }',
])('does not echo the secret in %s', (line) => expect(complaint(withKey(line))).not.toContain('hunter2'));

test('any damage to a file gives a configuration or a configuration error', () => {
  const text = `page: { port: 1 }\n${withKey('drill: { checks: [a, { sql: b }] }')}`;
  const junk = fc.string({ unit: fc.constantFrom(...'{}[]:,-?&*!|>#"\' \n<a0'), maxLength: 4 });
  fc.assert(
    fc.property(fc.nat(text.length), fc.nat(9), junk, (at, cut, insert) => {
      try {
        configFromText(text.slice(0, at) + insert + text.slice(at + cut), '/pgtide.yaml');
      } catch (error) {
        expect(error).toMatchObject({ code: 'config' });
      }
    }),
    { seed: 1, numRuns: 500 },
  );
});

test('flags stand in for a file, without a data directory', () => {
  const main = { repository: 'repo', s3: { endpoint: undefined }, bin: undefined, threads: 3 };
  const config = configFromValues({ state: undefined, clusters: { main } }, '/here');
  expect(config.file).toBeNull();
  expect(selectCluster(config)).toMatchObject({ pgdata: undefined, threads: 3, repository: { place: '/here/repo' } });
});

test('one of several clusters must be named', () => {
  const config = load(`${MINIMAL}  b: { pgdata: /b, repository: r }`);
  expect(selectCluster(config, 'b').pgdata).toBe('/b');
  expect(() => selectCluster(config)).toThrow('several clusters');
  expect(() => selectCluster(config, 'constructor')).toThrow('no cluster "constructor"');
});

test('the flag outranks the environment, and a missing file is not passed over', () => {
  const restore = jest.replaceProperty(process, 'env', { PGTIDE_CONFIG: join(folder, 'env.yaml') });
  expect(findConfigFile('flag.yaml')).toBe(join(process.cwd(), 'flag.yaml'));
  expect(() => loadConfig(findConfigFile()!)).toThrow('env.yaml does not exist');
  restore.restore();
});
