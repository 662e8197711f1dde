import { AzureDriver } from '../../src/repository/storage/azure/driver';
import { NetworkStorage } from '../../src/repository/storage/network/storage';
import { MARKER } from '../../src/repository/storage/storage';
import { startTlsFront } from '../support/gateway';
import { startProxy } from '../support/proxy';
import { secretFile, startAzure } from '../support/stores';
import { makeAuthority } from '../support/tls';
import { testIfTool } from '../support/tools';
import { askInProcess, startMock } from './identities';

let azure;
const withFile = (text, more = { endpoint: `${azure.endpoint}/pgtide` }) =>
  new NetworkStorage(
    new AzureDriver(
      { place: 'azure://backups/p', azure: { ...more, credentialsFile: secretFile(azure.root, 'login', text) } },
      'main',
    ),
  );
const connectionString = () =>
  `DefaultEndpointsProtocol=http;AccountName=pgtide;AccountKey=${azure.key};BlobEndpoint=${azure.endpoint}/pgtide;`;

beforeAll(async () => {
  azure = await startAzure();
  await withFile(azure.key).create(MARKER, Buffer.from('{}'));
}, 600_000);
afterAll(() => azure.stop());

test('a credentials file may hold whatever the portal or a shell profile gives', async () => {
  const sas = await azure.sas('rl');
  for (const text of [`"${azure.key}"\r\n`, sas, `?${sas}\n`, `# Ours\nexport AZURE_STORAGE_KEY='${azure.key}'\n`])
    expect(await withFile(text).hasMarker()).toBe(true);
  for (const text of [
    `\uFEFF${connectionString()}\r\n`,
    `AZURE_STORAGE_CONNECTION_STRING="${connectionString()}"`,
    JSON.stringify({ connectionString: connectionString() }),
    `BlobEndpoint=${azure.endpoint}/pgtide;SharedAccessSignature=${sas}`,
    `${azure.endpoint}/pgtide/backups?${sas}`,
  ])
    expect(await withFile(text, {}).hasMarker()).toBe(true);
});

test('a faulty file is named and not quoted, and a key that was rotated is taken up', async () => {
  await expect(withFile('hunter2').hasMarker()).rejects.toThrow(/^Could not take Azure credentials from \S+login\.$/);
  await expect(withFile(connectionString(), { account: 'other' }).hasMarker()).rejects.toThrow(
    'for the account pgtide',
  );
  await expect(withFile('sv=2020-01-01&sig=hunter2').hasMarker()).rejects.toThrow(/^(?!.*hunter2).*HTTP 40/);
  await expect(withFile('se=2020-01-01&sig=hunter2').hasMarker()).rejects.toThrow('expired at 2020-01-01');
  const rotating = withFile('A'.repeat(88));
  await expect(rotating.hasMarker()).rejects.toThrow('HTTP 403');
  secretFile(azure.root, 'login', azure.key);
  expect(await rotating.hasMarker()).toBe(true);
});

test('an archived blob is listed as cold, and is neither absent nor overwritten', async () => {
  const storage = withFile(azure.key);
  await storage.create('old', Buffer.from('old'));
  await azure.container.getBlobClient('p/main/old').setAccessTier('Archive');
  expect(await storage.list('old')).toMatchObject([{ isCold: true }]);
  await expect(storage.read('old')).rejects.toThrow(/cold storage class.*set-tier/);
  expect(await storage.create('old', Buffer.from('new'))).toBe('exists');
});

test('it finds out what a SAS allows, and a taken name is no error without the right to overwrite', async () => {
  expect(await withFile(await azure.sas('rlcwd')).probeProtection()).toMatchObject({
    mayDelete: true,
    mayOverwrite: true,
  });
  expect(await withFile(await azure.sas('rlcw')).probeProtection()).toMatchObject({
    mayDelete: false,
    mayOverwrite: true,
  });
  const creating = withFile(await azure.sas('rlc'));
  expect(await creating.probeProtection()).toEqual({ mayDelete: false, mayOverwrite: false, keepsVersions: false });
  expect(await creating.create('once', Buffer.from('a'))).toBe('created');
  expect(await creating.create('once', Buffer.from('b'))).toBe('exists');
});

test('the variables of a shell serve where no file is named', async () => {
  const env = { AZURE_STORAGE_CONNECTION_STRING: connectionString() };
  expect(await askInProcess('azure', { place: 'azure://backups/p' }, env)).toBe('true');
});

testIfTool('openssl')('a managed identity and a service principal each bring their token to the store', async () => {
  const { caFile, server } = makeAuthority(azure.root);
  const store = await startProxy(azure.endpoint);
  const bearers = [];
  store.faults = ({ headers }) =>
    bearers.push(headers.authorization) && { status: 404, headers: { 'x-ms-error-code': 'BlobNotFound' } };
  const token = (access_token) => ({
    access_token,
    token_type: 'Bearer',
    expires_in: 3600,
    expires_on: String(Math.round(Date.now() / 1000) + 3600),
  });
  const machine = await startMock(() => token('of-the-machine'), {}, 410);
  const entra = await startMock(
    ({ url, headers }) => {
      const base = `https://${headers.host}/tenant`;
      const paths = {
        token_endpoint: `${base}/token`,
        authorization_endpoint: `${base}/authorize`,
        issuer: `${base}/v2.0`,
        jwks_uri: `${base}/keys`,
      };
      return url.includes('openid-configuration') ? paths : token('of-the-principal');
    },
    {},
    503,
  );
  const fronts = [await startTlsFront(store.endpoint, server), await startTlsFront(entra.endpoint, server)];
  const repository = (more) => ({
    place: 'azure://backups/p',
    azure: { endpoint: `${fronts[0].endpoint}/pgtide`, caFile, ...more },
  });
  // The proxy leads nowhere, and the machine's own service must be reached without it.
  const onMachine = { AZURE_POD_IDENTITY_AUTHORITY_HOST: machine.endpoint, HTTP_PROXY: 'http://127.0.0.1:1' };
  try {
    expect(await askInProcess('azure', repository({ clientId: 'chosen', proxy: 'off' }), onMachine)).toBe('false');
    expect(machine.asked.at(-1).url).toMatch(/^(?=.*client_id=chosen).*storage\.azure\.com/);

    const lines = [
      `AZURE_AUTHORITY_HOST=${fronts[1].endpoint}`,
      'AZURE_TENANT_ID=tenant',
      'AZURE_CLIENT_ID=app',
      'AZURE_CLIENT_SECRET=hunter2',
    ];
    const credentialsFile = secretFile(azure.root, 'principal', lines.join('\n'));
    expect(
      await askInProcess('azure', repository({ credentialsFile }), {
        AZURE_POD_IDENTITY_AUTHORITY_HOST: machine.endpoint,
      }),
    ).toBe('false');
    expect(entra.asked.at(-1).body).toContain('client_secret=hunter2');
    expect(bearers).toEqual(['Bearer of-the-machine', 'Bearer of-the-principal']);

    const plain = { place: 'azure://backups/p', azure: { endpoint: `${store.endpoint}/pgtide` } };
    expect(await askInProcess('azure', plain, onMachine)).toContain('without TLS');
  } finally {
    for (const { stop } of [...fronts, machine, entra, store]) await stop();
  }
});
