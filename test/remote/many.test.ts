import { execFileSync } from 'node:child_process';
import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { NO_SCHEDULES, Site } from '../support/pgtide';
import { giveToServerUser, testIfTool, type TestServer } from '../support/postgres';
import { fails, folderIn, writeOwned } from '../support/recovery';
import { admit, remoteInit, startServer } from './site';

const MAJORS = [9.6, 14, 18];
const DIGEST = `select md5(string_agg(t::text, '' order by n)) from accounts t`;
const nameOf = ({ major }: TestServer) => `v${Math.floor(major)}`;
const servers: TestServer[] = [];
let site: Site;

beforeAll(async () => {
  for (const major of MAJORS) servers.push(await startServer({ major }));
  site = new Site(servers.at(-1)!);
  for (const server of servers) {
    await server.query(`create tablespace other location '${folderIn(new Site(server), 'other')}'`);
    await server.query('alter table ledger set tablespace other');
    await site.ok(...remoteInit(site, server.url, '--cluster', nameOf(server)));
  }
  site.configure(
    { page: 'off', backupsAtOnce: 1, clusters: Object.fromEntries(servers.map((one) => [nameOf(one), NO_SCHEDULES])) },
    null,
  );
  await site.serve();
});
afterAll(async () => {
  await site?.destroy();
  for (const server of servers) await server.destroy();
});

/** Changes pages, and makes and drops files, until `isOver`. */
async function keepWriting(server: TestServer, isOver: () => boolean): Promise<void> {
  const client = await server.connect();
  await client.query(`create table accounts as select n, 0 as sum, repeat('a', 200) from generate_series(1, 20000) n`);
  for (let round = 0; !isOver(); round++) {
    await client.query(`update accounts set sum = sum + n where n % 997 = ${round % 997}; select pg_sleep(0.05)`);
    await client.query('drop table if exists passing; create table passing as select * from accounts limit 100');
    if (round % 5 === 0) await client.query('checkpoint');
  }
  await client.end();
}

test('one serve backs up busy clusters of several versions in turn, and each comes back', async () => {
  let isOver = false;
  const writing = Promise.all(servers.map((server) => keepWriting(server, () => isOver)));
  const backUp = (server: TestServer) => site.json('backup', '--cluster', nameOf(server));
  const backups = await Promise.all(servers.map(backUp)).finally(() => (isOver = true));
  await writing;
  const moments = backups
    .sort((a, b) => a.startedAt.localeCompare(b.startedAt))
    .flatMap(({ startedAt, stoppedAt }) => [startedAt, stoppedAt]);
  expect(moments).toEqual(moments.toSorted());
  for (const server of servers) {
    const { row } = await site.write(server);
    const copy = await site.copy('--cluster', nameOf(server));
    expect([await site.rows(copy), await copy.value(DIGEST)]).toEqual([[row], await server.value(DIGEST)]);
    await copy.destroy();
  }
});

test('status shows them all at a glance', async () => {
  expect(await site.json('status', '--all')).toMatchObject({
    healthy: true,
    clusters: MAJORS.map((major) => ({ system: { major } })),
  });
  await servers[0].stop();
  const { code, stdout } = await site.run('status', '--all');
  expect(code).toBe(1);
  expect(stdout).toMatch(
    /^v9 +1 PROBLEM +9.6 unreachable [^]*^v18 +healthy +18 primary [^]*^v9: PostgreSQL cannot be reached/m,
  );
});

testIfTool('openssl')('TLS and the password file work as in libpq', async () => {
  const { server } = site;
  const at = (name: string) => join(server.root, name);
  for (const name of ['server', 'stranger', 'keeper']) {
    const files = ['-keyout', at(`${name}.key`), '-out', at(`${name}.crt`)];
    const subject = ['-subj', `/CN=${name}`, '-addext', 'subjectAltName=IP:127.0.0.1'];
    execFileSync('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', ...subject, ...files], {
      stdio: 'ignore',
    });
    chmodSync(at(`${name}.key`), 0o600);
    giveToServerUser(at(`${name}.key`));
  }
  const tls = {
    ssl_cert_file: at('server.crt'),
    ssl_key_file: at('server.key'),
    ssl_ca_file: at('keeper.crt'),
    ssl: 'on',
  };
  for (const [name, value] of Object.entries(tls)) await server.query(`alter system set ${name} = '${value}'`);
  await server.query(`create role keeper superuser login password 'a:b'`);
  const only = (how: string) =>
    admit(
      server,
      `hostssl all,replication keeper 127.0.0.1/32 ${how}`,
      'host all,replication keeper 127.0.0.1/32 reject',
    );
  const check = (query: string, host = '127.0.0.1') => {
    site.configure({ clusters: { v18: { url: `postgres://keeper@${host}:${server.port}/postgres?${query}` } } }, null);
    return site.run('check', '--cluster', 'v18');
  };
  writeOwned(at('pgpass'), `127.0.0.1:1:*:keeper:wrong\n*:${server.port}:*:keeper:a\\:b\n`);
  chmodSync(at('pgpass'), 0o600);
  const filed = `passfile=${at('pgpass')}`;

  await only('scram-sha-256');
  expect(await check(filed)).toMatchObject({ code: 0 });
  expect(await fails(check(`${filed}&sslmode=disable`))).toContain('rejects');
  expect(await fails(check(`${filed}&sslmode=require&sslrootcert=${at('stranger.crt')}`))).toContain('certificate');
  const trusting = `sslrootcert=${at('server.crt')}`;
  expect(await fails(check(`${filed}&sslmode=verify-full&${trusting}`, 'localhost'))).toContain('does not match');
  await only('cert');
  expect(
    await check(`sslmode=verify-full&${trusting}&sslcert=${at('keeper.crt')}&sslkey=${at('keeper.key')}`),
  ).toMatchObject({ code: 0 });
});
