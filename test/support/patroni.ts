/* eslint-disable @typescript-eslint/no-explicit-any -- tests read JSON of any shape */
import { type ChildProcess, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { configFromValues } from '../../src/config/load';
import { findCached } from '../../src/system/cache';
import { run } from '../../src/system/run';
import { acquireEmbedded, type Embedded } from '../../src/temporal/embedded';
import { fillCache } from '../../src/tools/cache';
import type { Terminal } from '../manual/guides-reader';
import { NO_SCHEDULES, Site, type Started } from './pgtide';
import { asServerUser, attachPostgres, freePort, giveToServerUser, scratchFolder, waitFor } from './postgres';

/** Patroni needs programs that only Debian's package has. */
export const PATRONI_BIN = '/usr/lib/postgresql/15/bin';
/** The one on PATH may lie where the server's user cannot reach it. */
export const PYTHON = '/usr/bin/python3';
export const API_PASSWORD = 'api-5c1d9e';
const ENTRY = 'patroni-4.1.5';
const PACKAGES = ['patroni[etcd3]==4.1.5', 'psycopg[binary]'];

/** A folder with Patroni, for PYTHONPATH. */
export async function obtainPatroni(): Promise<string> {
  const install = async (scratch: string) => {
    await run('python3', [
      '-m',
      'pip',
      '--python',
      PYTHON,
      'install',
      '-q',
      '--target',
      join(scratch, 'patroni'),
      ...PACKAGES,
    ]);
    return join(scratch, 'patroni');
  };
  return (await findCached(ENTRY)) ?? fillCache(ENTRY, install);
}

async function kill(child?: ChildProcess): Promise<void> {
  if (child?.exitCode === null && child.signalCode === null && child.kill('SIGKILL')) await once(child, 'exit');
}

/** One host: Patroni, its PostgreSQL and its pgtide, each with files of its own. */
export class Member {
  readonly folder: string;
  readonly pgdata: string;
  readonly file: string;
  site!: Site;
  serving?: Started;
  patroni?: ChildProcess;

  constructor(
    private readonly group: Group,
    readonly name: string,
    readonly port: number,
    readonly apiPort: number,
  ) {
    this.folder = join(group.root, name);
    this.pgdata = join(this.folder, 'data');
    this.file = join(this.folder, 'patroni.yml');
    mkdirSync(this.folder);
    giveToServerUser(this.folder);
  }

  /** `postgresql` is laid over that section of the file. */
  configure(postgresql: object = {}): void {
    const [address, api] = [`127.0.0.1:${this.port}`, `127.0.0.1:${this.apiPort}`];
    const parameters = {
      fsync: 'off',
      shared_buffers: '16MB',
      autovacuum: 'off',
      wal_retrieve_retry_interval: '200ms',
    };
    const values = {
      scope: 'shop',
      name: this.name,
      restapi: { listen: api, connect_address: api, authentication: { username: 'admin', password: API_PASSWORD } },
      etcd3: { host: `127.0.0.1:${this.group.etcdPort}` },
      watchdog: { mode: 'off' },
      bootstrap: {
        dcs: { ttl: 20, loop_wait: 1, retry_timeout: 9, postgresql: { use_pg_rewind: true, parameters } },
        initdb: [{ 'wal-segsize': '1' }, { locale: 'C' }, { encoding: 'UTF8' }, 'no-sync'],
      },
      postgresql: {
        listen: address,
        connect_address: address,
        data_dir: this.pgdata,
        bin_dir: PATRONI_BIN,
        pgpass: join(this.folder, 'pgpass'),
        authentication: {
          superuser: { username: 'postgres', password: 'su-81b4f0' },
          replication: { username: 'replicator', password: 'rep-77aa12' },
        },
        parameters: { unix_socket_directories: this.folder },
        pg_hba: ['local all all trust', 'host all all 127.0.0.1/32 trust', 'host replication all 127.0.0.1/32 md5'],
        basebackup: [{ checkpoint: 'fast' }, 'no-sync'],
        ...postgresql,
      },
    };
    writeFileSync(this.file, stringify(values, { version: '1.1' }), { mode: 0o600 });
    giveToServerUser(this.file);
  }

  async startPatroni(): Promise<void> {
    const log = openSync(join(this.folder, 'patroni.log'), 'a');
    const env = { PATH: process.env.PATH, PYTHONPATH: this.group.programs, HOME: this.folder };
    this.patroni = spawn(PYTHON, ['-m', 'patroni', this.file], { ...asServerUser, env, stdio: ['ignore', log, log] });
    await waitFor(`Patroni on ${this.name}`, () => this.api('GET', '/patroni'));
  }

  /** Once it has data. Every member has the group's repository, signing key and Temporal server. */
  attach(): void {
    this.site = new Site(attachPostgres({ pgdata: this.pgdata, bin: PATRONI_BIN, port: this.port }), this.folder);
    Object.assign(this.site, { repository: this.group.repository });
    writeFileSync(this.site.config, stringify({ ...this.group.shared, host: this.name, state: this.site.state }));
  }

  async init(...more: string[]): Promise<string> {
    const { stdout } = await this.site.ok(
      'init',
      '--patroni',
      this.file,
      '--repository',
      this.group.repository,
      ...more,
    );
    this.site.configure({}, NO_SCHEDULES);
    return stdout;
  }

  /** Puts this member's paths in the place of the guides'. */
  localised(text: string): string {
    return text.replace('/etc/patroni/patroni.yml', this.file).replace('/mnt/backups', this.group.repository);
  }

  /** For following a guide here. */
  get terminal(): Terminal {
    const type = async (command: string) => {
      const { code, stdout, stderr } = await this.site.run(...this.localised(command).split(' ').slice(1));
      return { code, output: (stderr + stdout).replace(this.site.config, '/etc/pgtide/pgtide.yaml').trimEnd() };
    };
    const configure = (values: object) => this.site.configure(JSON.parse(this.localised(JSON.stringify(values))), null);
    return { type, configure, sh: async (command: string) => (await type(command)).output } as unknown as Terminal;
  }

  async serve(): Promise<void> {
    this.serving = await this.site.serve();
  }

  stopServe(): Promise<void> {
    return kill(this.serving?.child);
  }

  /** As a power cut, but for what the disk would lose. */
  async die(): Promise<void> {
    await Promise.all([this.stopServe(), kill(this.patroni)]);
    await this.site?.server.stop('immediate');
  }

  async boot(): Promise<void> {
    await Promise.all([this.startPatroni(), this.serve()]);
  }

  async api(method: string, route: string, body?: object): Promise<any> {
    const headers = { authorization: `Basic ${btoa(`admin:${API_PASSWORD}`)}` };
    const answer = await fetch(`http://127.0.0.1:${this.apiPort}${route}`, {
      method,
      headers,
      body: body && JSON.stringify(body),
    });
    const text = await answer.text();
    if (!answer.ok) throw new Error(`${route}: ${answer.status} ${text}`);
    return text.startsWith('{') ? JSON.parse(text) : text;
  }

  log(): string {
    return readFileSync(join(this.folder, 'patroni.log'), 'utf8');
  }
}

/** A real Patroni group on loopback, with a ledger of numbered rows. */
export class Group {
  readonly root = scratchFolder();
  readonly repository = join(this.root, 'repo');
  readonly members: Member[] = [];
  programs = '';
  etcdPort = 0;
  shared: object = {};
  private etcd?: ChildProcess;
  private temporal?: Embedded;
  private lastRow = 0;

  /** Three members that stream. pgtide is not set up yet. */
  async start(): Promise<void> {
    this.programs = await obtainPatroni();
    this.etcdPort = await freePort();
    const [client, peer] = [this.etcdPort, await freePort()].map((port) => `http://127.0.0.1:${port}`);
    const urls = {
      'listen-client': client,
      'advertise-client': client,
      'listen-peer': peer,
      'initial-advertise-peer': peer,
    };
    const flags = Object.entries(urls).map(([name, url]) => `--${name}-urls=${url}`);
    this.etcd = spawn(
      'etcd',
      [...flags, `--initial-cluster=default=${peer}`, `--data-dir=${this.root}/etcd`, '--unsafe-no-fsync'],
      { stdio: 'ignore' },
    );
    this.temporal = await acquireEmbedded(configFromValues({ state: join(this.root, 'temporal') }, this.root));
    const signingKeyFile = join(this.root, 'group.key');
    writeFileSync(signingKeyFile, randomBytes(32).toString('hex'), { mode: 0o600 });
    this.shared = { temporal: { address: this.temporal.address }, signingKeyFile, page: 'off' };
    await waitFor('etcd', async () => (await fetch(`${client}/health`)).ok);

    const first = await this.add('db1');
    await waitFor('a leader', () => first.api('GET', '/primary'));
    await Promise.all([this.add('db2'), this.add('db3')]);
    await this.settled();
    for (const member of this.members) member.attach();
    await first.site.server.query('create table ledger (id int primary key)');
  }

  async add(name: string, postgresql?: object): Promise<Member> {
    const member = new Member(this, name, await freePort(), await freePort());
    this.members.push(member);
    this.members.sort((a, b) => a.name.localeCompare(b.name));
    member.configure(postgresql);
    await member.startPatroni();
    return member;
  }

  /** Waits until Patroni is in charge, one of these leads and the others stream from it. Gives the leader. */
  async settled(among = this.members): Promise<Member> {
    const look = async () => {
      const states = await Promise.all(among.map((member) => member.api('GET', '/patroni')));
      const { members, pause } = await among[0].api('GET', '/cluster');
      const at = among.findIndex(({ name }) => members.some((one: any) => one.name === name && one.role === 'leader'));
      const follows = (state: any) => state.replication_state === 'streaming' && state.timeline === states[at].timeline;
      const isWell = at >= 0 && states[at].role === 'primary' && states.filter(follows).length === among.length - 1;
      return isWell && !pause && among[at];
    };
    return waitFor('the group to settle', look, 90_000) as Promise<Member>;
  }

  /** Commits the next row of the ledger. */
  async write({ site }: Member): Promise<{ row: number; xid: string }> {
    const row = ++this.lastRow;
    return { row, xid: await site.server.value('insert into ledger values ($1) returning txid_current()', [row]) };
  }

  /** Writes a row on the leader, and gives each member's ledger once that row has reached it, without that row. */
  async ledgers(among = this.members): Promise<number[][]> {
    const { server } = (await this.settled(among)).site;
    const mark = -++this.lastRow;
    await server.query('insert into ledger values ($1)', [mark]);
    const read = async ({ site }: Member) => {
      await waitFor('replication', async () => (await site.rows()).includes(mark));
      return (await site.rows()).filter((id) => id > 0);
    };
    return Promise.all(among.map(read));
  }

  /** Removes a dead member's keys from etcd, as their expiry would after 20 seconds. */
  async forget({ name }: Member): Promise<void> {
    const call = (route: string, key: string) =>
      fetch(`http://127.0.0.1:${this.etcdPort}/v3/kv/${route}`, {
        method: 'POST',
        body: JSON.stringify({ key: btoa(`/service/shop/${key}`) }),
      }).then((answer) => answer.json() as any);
    await call('deleterange', `members/${name}`);
    if ((await call('range', 'leader')).kvs?.[0].value === btoa(name)) await call('deleterange', 'leader');
    const up = this.members.filter(({ patroni }) => patroni?.signalCode === null);
    const lists = async (member: Member) =>
      (await member.api('GET', '/cluster')).members.some((one: any) => one.name === name);
    await waitFor(`Patroni to forget ${name}`, async () => !(await Promise.all(up.map(lists))).includes(true));
  }

  async switchover(to: Member): Promise<void> {
    const leader = await this.settled();
    if (leader !== to) await leader.api('POST', '/switchover', { leader: leader.name, candidate: to.name });
    await waitFor(`${to.name} to lead`, async () => (await this.settled()) === to);
  }

  async destroy(): Promise<void> {
    await Promise.all(this.members.map((member) => member.die()));
    for (const { site } of this.members) await site?.destroy();
    await Promise.all([kill(this.etcd), this.temporal?.release()]);
    rmSync(this.root, { recursive: true, force: true, maxRetries: 5 });
  }
}
