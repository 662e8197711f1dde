// On each store: follow its guide, lose the host, and recover from the store and the passphrase alone.
import { readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Reader } from '../manual/guides-reader';
import { serviceAccountKey } from '../repository/identities';
import { NO_SCHEDULES, Site } from '../support/pgtide';
import { freePort, startPostgres, waitFor } from '../support/postgres';
import { secretFile, SSHD, startAzure, startGcs, startSftp } from '../support/stores';
import { testIfTool } from '../support/tools';
import { terminalWith } from './guide-terminal';

const endings: (() => unknown)[] = [];
afterEach(async () => {
  for (const end of endings.splice(0).reverse()) await end();
});

/** `second` is a repository in another kind of store. */
async function loseTheHost(guide, driver, examples, { before = async () => {}, second = undefined } = {}) {
  const site = new Site(await startPostgres({ initdb: ['--wal-segsize=1'], settings: { archive_mode: 'on' } }));
  endings.push(() => site.destroy());
  const { server } = site;
  await server.query('create table ledger (id int primary key)');
  const [to, port] = [join(server.root, 'recovered'), await freePort()];
  const user = process.getuid() === 0 ? `--user ${statSync(server.root).uid}` : '';
  const values = {
    ...examples,
    'pgtide init': `pgtide init --config ${site.config} --url ${server.url} --state ${site.state}`,
    'pgtide backup': `pgtide backup --config ${site.config}`,
    '/var/lib/postgresql/15/main': server.pgdata,
    '/etc/pgtide/passphrase': secretFile(server.root, 'passphrase', 'correct horse battery staple\n'),
    '/srv/recovered': `${to} --port ${port} --state ${join(server.root, 'new-state')} --bin ${server.bin} ${user}`,
  };
  const reader = new Reader([guide]);
  const follow = reader.open(guide, terminalWith(values));
  await before(follow);
  expect(await follow('Set up archiving')).toMatch(/ok +repository: .*encrypted[^]*ok +round trip[^]*is complete/);
  await site.write();
  await site.archive();
  if (second) {
    const { place, ...settings } = second;
    site.configure({ page: 'off' }, { ...NO_SCHEDULES, mirror: { repository: place, ...settings } });
    await site.ok('init');
    const serving = await site.serve();
    await waitFor(
      'the copy',
      async () => (await site.json('list', '--mirror').catch(() => null))?.backups.length === 1,
    );
    serving.child.kill();
    await serving.ended;
  }
  expect(readdirSync(join(server.pgdata, 'pgtide'))).toContain(`${driver}.js`);
  expect(server.log()).not.toMatch(/\(node:\d+\)|Warning|deprecat|failed/);

  await server.stop('immediate');
  for (const path of [server.pgdata, site.state, site.config]) rmSync(path, { recursive: true, maxRetries: 5 });
  await follow('Recover on a new machine');
  expect(await site.rows(site.attach(to, port))).toEqual([1]);
  expect(reader.unread()).toEqual([]);
}

async function started(start) {
  const store = await start();
  endings.push(store.stop);
  return store;
}

test('Azure', async () => {
  const azure = await started(startAzure);
  const login = `AccountName=pgtide;AccountKey=${azure.key};BlobEndpoint=${azure.endpoint}/pgtide`;
  await loseTheHost('store-in-azure', 'azure', {
    '/etc/pgtide/azure-credentials': secretFile(azure.root, 'login', login),
  });
});

testIfTool('go')('Google Cloud Storage', async () => {
  const gcs = await started(startGcs);
  const key = secretFile(gcs.root, 'key.json', serviceAccountKey().file);
  await loseTheHost('store-in-gcs', 'gcs', { '/etc/pgtide/gcs-key.json': `${key} --gcs-endpoint ${gcs.endpoint}` });
});

testIfTool(SSHD, 'go')('SFTP, with a second repository in Google Cloud Storage', async () => {
  const [sftp, gcs] = [await started(startSftp), await started(startGcs)];
  const { place, sftp: settings } = sftp.repository();
  const examples = {
    'sftp://backup@vault.example.com/srv/pgtide': place,
    '/etc/pgtide/sftp-key': settings.keyFile,
    '/etc/ssh/ssh_host_ed25519_key': sftp.hostKeys[0].file,
    'SHA256:YOUR_FINGERPRINT': settings.hostKey,
  };
  const before = async (follow) => expect(await follow("Find the server's fingerprint")).toContain(settings.hostKey);
  await loseTheHost('store-over-sftp', 'sftp', examples, { before, second: gcs.repository() });
});
