import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { startTlsFront } from '../support/gateway';
import { startS3, type TestS3 } from '../support/s3';
import { waitFor } from '../support/wait';
import { BIN, type Machine, machines, PGDATA, testOnMachine } from './guides-machine';
import { PARTS, Reader } from './guides-reader';

const reader = new Reader(PARTS.setups);
const startMachine = machines();
const step = testOnMachine('openssl', 'zstd', 'tar', `${BIN}/pg_upgrade`);

const CREDENTIALS = '/etc/pgtide/s3-credentials';
const fronts: { stop(): void }[] = [];
let s3: TestS3;
let db1: Machine;

afterAll(() => {
  for (const front of fronts) front.stop();
  return s3?.stop();
});

/** Makes the test's bucket answer at https://s3.example.com:9000, with the certificate in /etc/pgtide/ca.pem. */
async function connectStore(machine: Machine): Promise<void> {
  s3 ??= await startS3();
  const name = '-subj /CN=store -addext subjectAltName=DNS:s3.example.com';
  await machine.sh(`openssl req -x509 -newkey rsa:2048 -nodes ${name} -keyout /srv/key.pem -out /etc/pgtide/ca.pem`);
  const [key, cert] = [await machine.sh('cat /srv/key.pem'), await machine.sh('cat /etc/pgtide/ca.pem')];
  const front = await startTlsFront(s3.endpoint, { key, cert });
  fronts.push(front);
  await machine.forward(9000, Number(new URL(front.endpoint).port));
  machine.write(CREDENTIALS, readFileSync(s3.credentialsFile));
}

async function newShop(): Promise<Machine> {
  const machine = await startMachine();
  await machine.createShop();
  return machine;
}

step('store in S3, and expire from another machine', async () => {
  const host = await newShop();
  await connectStore(host);
  const [id, secret] = readFileSync(s3.credentialsFile, 'utf8').match(/(?<== ).*/g);
  const { text } = reader.take('store-in-s3', 'Prepare the bucket and the credentials');
  host.write(CREDENTIALS, text.replace('YOUR_KEY_ID', id).replace('YOUR_SECRET_KEY', secret));
  const follow = reader.open('store-in-s3', host);
  await follow('Prepare the bucket and the credentials');
  await follow('Set up archiving');
  await follow('Run expiry from another machine');
  await host.order();
  await host.archive();
  await host.sh('pgtide backup --full; pgtide restore --to /srv/proof --port 5599');
  expect(await host.rows(5599)).toEqual(await host.rows());

  const keeper = await startMachine();
  await connectStore(keeper);
  const elsewhere = reader.open('store-in-s3', keeper);
  await elsewhere('Run expiry from another machine');
  await keeper.configureCluster({ retention: { window: '1s', minimum: 1 } });
  await elsewhere('Run expiry from another machine');
  expect((await host.json('list')).backups).toHaveLength(1);
});

let vault: Machine;
let stored: { rows: number[]; segment: string; backup: string };

step('encrypt, and add a second repository', async () => {
  vault = await newShop();
  const encrypt = reader.open('encrypt-backups', vault);
  await encrypt('Start an encrypted repository');
  await encrypt('Start an encrypted repository');

  await connectStore(vault);
  const mirror = reader.open('add-a-second-repository', vault);
  await mirror('Set it up');
  await mirror('Set it up');
  await vault.order();
  const [rows, segment] = [await vault.rows(), await vault.archive()];
  await vault.sh(`cp ${PGDATA}/pg_wal/${segment} /srv/original`);
  const { id: backup, kind } = await vault.json('backup');
  expect(kind).toBe('incremental');
  stored = { rows, segment, backup };
  await vault.serveQuietly();
  await waitFor('the copy', async () => (await vault.json('list --mirror')).backups.length === 2);
  await mirror('Check that the backups arrive');
  expect(readdirSync(join(s3.folder, 'offsite/main'))).toContain('keys');
  await vault.stopServing();
});

step(
  'get plain files out of an encrypted incremental, change the passphrase, and lose the first repository',
  async () => {
    const { rows, segment, backup } = stored;
    const plain = reader.open('get-data-out', vault);
    await plain('Plain WAL with pgtide', { segment });
    await vault.sh(`cmp /srv/original /srv/${segment}`);
    await plain('A data directory that stands alone', { backup });

    await reader.open('encrypt-backups', vault)('Change the passphrase');
    await expect(
      vault.json('list --repository /mnt/backups --passphrase-file /etc/pgtide/passphrase'),
    ).rejects.toThrow();

    await vault.sh('mount -t tmpfs gone /mnt/backups');
    await vault.sh(`runuser -u postgres -- ${BIN}/pg_ctl start -D /srv/plain -l /srv/plain/log -o '-p 5599'`);
    expect(await vault.rows(5599)).toEqual(rows);
    await reader.open('add-a-second-repository', vault)('Recover from it');
    expect(await vault.rows(5544)).toEqual(rows);
  },
);

step('move from another tool', async () => {
  db1 = await newShop();
  await db1.sh(`install -d -o postgres /srv/other
    pg_conftool 15 main set archive_mode on
    pg_conftool 15 main set archive_command 'cp %p /srv/other/%f'
    pg_ctlcluster 15 main restart`);
  const follow = reader.open('move-from-another-tool', db1);
  await follow('Add pgtide beside the other tool');
  const shared = await db1.archive();
  await follow('Drop the other tool');
  const alone = await db1.archive();
  const others = await db1.sh('ls /srv/other');
  expect([others.includes(shared), others.includes(alone)]).toEqual([true, false]);
});

step('get data out with stock tools', async () => {
  await db1.order();
  const segment = await db1.archive();
  const follow = reader.open('get-data-out', db1);
  const backup = (await follow('Without pgtide')).replace('/backup.json', '');
  await db1.sh('install -d -o postgres -m 700 /srv/stock');
  const { text } = reader.take('get-data-out', 'Restoring with stock tools');
  await db1.sh(`cd /srv/stock; BACKUP=${backup} runuser -u postgres -- sh -e`, text);
  await db1.sh(`runuser -u postgres -- ${BIN}/pg_ctl start -D /srv/stock -l /srv/stock/log -o '-p 5598'`);
  await waitFor('the replay', async () => (await db1.sql('select pg_is_in_recovery()', { port: 5598 })) === 'f');
  expect(await db1.rows(5598)).toEqual(await db1.rows());
  await follow('Plain WAL with zstd', { segment });
  await db1.sh(`cmp ${segment} ${PGDATA}/pg_wal/${segment}`);
});

step('run your own Temporal', async () => {
  const follow = reader.open('run-your-own-temporal', db1);
  const server = 'temporal server start-dev --ip 127.0.0.1 --port 7233 --namespace backups --headless';
  const temporal = await db1.background(server, /Server: /);
  await follow('Connect to it');
  await follow('Share the signing key');
  await follow('Share the signing key');
  await db1.serveQuietly();
  await follow('Connect to it');

  // A configuration in the working folder comes first. This one stands for another host of the fleet.
  const fleet = 'temporal: { address: temporal.example.com:7233, namespace: backups }';
  const rows = await db1.rows();
  await db1.sh('pgtide mark before-migration');
  await db1.order();
  db1.write('/srv/pgtide.yaml', `host: desk\nsigningKeyFile: /etc/pgtide/request.key\n${fleet}\n`);
  await follow('Run a fleet');
  await follow('Share the signing key');
  expect(await db1.rows()).toEqual(rows);
  await db1.sh('rm /srv/pgtide.yaml');

  await db1.stopServing();
  await temporal.stop('KILL');
  await follow('When your Temporal is down');
  // The guide says that no recovery's old data depends on Temporal or on the state folder.
  await db1.sh(`sed -i '/^temporal:/,/^  ui:/d' /etc/pgtide/pgtide.yaml; rm -rf /var/lib/pgtide; pgtide accept`);
});

step('upgrade', async () => {
  const follow = reader.open('upgrade', db1);
  await db1.sql(`alter system set archive_command = 'sh pgtide/wal-push %p'; select pg_reload_conf()`);
  expect(await follow('From release 0.1')).toContain('Set archive_command');

  // Debian 12 has one major version, and pg_upgrade makes a new database system from that too.
  const [rows, { system }] = [await db1.rows(), await db1.json('list')];
  await db1.archive();
  await db1.sh('pg_upgradecluster --method upgrade -v 15 --rename new 15 main');
  await follow('After pg_upgrade', { newData: '/var/lib/postgresql/15/new' });
  const row = await db1.order();
  expect(await follow("Reach the old version's backups")).toContain(system.id);
  await follow("Reach the old version's backups", { system: system.id });
  expect(await db1.rows(5544)).toEqual(rows);
  await db1.sh('pgtide restore --to /srv/proof --port 5599');
  expect(await db1.rows(5599)).toEqual([...rows, row]);

  await db1.sh('pg_ctlcluster 15 new stop');
  const host = await startMachine(db1);
  await host.createShop();
  await expect(host.sh(`pgtide init --pgdata ${PGDATA} --repository /mnt/backups`)).rejects.toThrow('pass --take-over');
  await reader.open('upgrade', host)('After pg_upgrade', { newData: PGDATA });
});

step('use a backup host', async () => {
  const host = await newShop();
  const follow = reader.open('use-a-backup-host', host);
  await follow('Make a role');
  await follow('Make a role');
  const grants = (await follow('Set it up', { exit: 1 })).match(/^ {2}.*;$/gm).join('\n');
  await host.sql(grants, { database: 'postgres' });
  await follow('Set it up');
  await follow("Protect the server's disk");
  await host.serveQuietly();
  await follow('Take the first backup');
  expect(await follow('Add more clusters')).toContain('healthy');
  await host.order();
  const rows = await host.rows();
  await host.sh('pg_ctlcluster 15 main stop');
  await follow('Replace a lost server');
  expect(await host.rows(5433)).toEqual(rows);
});

step('no block of these guides is left out', () => expect(reader.unread()).toEqual([]));
