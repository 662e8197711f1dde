/* eslint-disable @typescript-eslint/no-explicit-any -- tests read JSON of any shape */
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, stringify } from 'yaml';
import { loadConfig } from '../../src/config/load';
import { connectClient } from '../../src/temporal/connect';
import { openEndpoint } from '../../src/temporal/endpoint';
import { attachPostgres, freePort, type ServerOptions, startPostgres, type TestServer, waitFor } from './postgres';

/** `PGTIDE_TEST_CLI` names another, such as a packed one or one that is broken on purpose. */
export const CLI = join(__dirname, '../../bin/pgtide.js');

export interface Result {
  code: number | null;
  stdout: string;
  stderr: string;
}

export interface RunOptions {
  env?: NodeJS.ProcessEnv;
  input?: string;
  cwd?: string;
  uid?: number;
  gid?: number;
}

/** A running command. `output` grows as it prints. */
export interface Started {
  child: ChildProcess;
  output: Result;
  ended: Promise<Result>;
  waitForOutput: (pattern: RegExp) => Promise<unknown>;
}

const children = new Set<ChildProcess>();

export function startCli(args: string[], { env, input = '', ...options }: RunOptions = {}): Started {
  const inherited = Object.entries(process.env).filter(
    ([name]) =>
      !/^(PG[A-Z]+|PGTIDE_CONFIG|TEMPORAL_.*|(AWS|AZURE|GOOGLE)_.*|STORAGE_EMULATOR_HOST|NODE_EXTRA_CA_CERTS|.*_(PROXY|proxy))$/.test(
        name,
      ),
  );
  const quiet = {
    AWS_EC2_METADATA_DISABLED: 'true',
    PGTIDE_FETCH_RETRY_SECONDS: '0',
    TEMPORAL_CONFIG_FILE: '/nonexistent',
  };
  const child = spawn(process.execPath, [process.env.PGTIDE_TEST_CLI ?? CLI, ...args], {
    cwd: '/',
    ...options,
    env: { ...Object.fromEntries(inherited), ...quiet, ...env },
  });
  children.add(child);
  child.stdin.on('error', () => undefined).end(input);
  const output: Result = { code: null, stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  let over = false;
  const ended = once(child, 'close').then(([code]) => {
    children.delete(child);
    over = true;
    return Object.assign(output, { code });
  });
  const waitForOutput = async (pattern: RegExp) => {
    const said = () => output.stdout + output.stderr;
    await waitFor(`pgtide to print ${pattern}`, () => pattern.test(said()) || over, 120_000);
    if (!pattern.test(said())) throw new Error(`pgtide ended without printing ${pattern}:\n${said()}`);
  };
  return { child, output, ended, waitForOutput };
}

export function runCli(args: string[], options?: RunOptions): Promise<Result> {
  return startCli(args, options).ended;
}

export async function succeeds(result: Promise<Result>): Promise<Result> {
  const { code, stdout, stderr } = await result;
  if (code !== 0) throw new Error(`pgtide exited with ${code}:\n${stdout}${stderr}`);
  return { code, stdout, stderr };
}

function merge(into: any, values: any): any {
  for (const [key, value] of Object.entries(values)) {
    const nested = value && typeof value === 'object' && !Array.isArray(value) && typeof into[key] === 'object';
    into[key] = nested ? merge(into[key], value) : value;
  }
  return into;
}

/** A real server with a ledger of numbered rows, and pgtide's real command line pointed at it. */
export class Site {
  readonly config: string;
  readonly repository: string;
  readonly state: string;
  private readonly copies: TestServer[] = [];
  private readonly started: Started[] = [];
  private serving?: Started;
  private lastRow = 0;

  /** `folder` is for a second pgtide on the same server. */
  constructor(
    readonly server: TestServer,
    folder = server.root,
  ) {
    this.config = join(folder, 'pgtide.yaml');
    this.repository = join(folder, 'repo');
    this.state = join(folder, 'state');
  }

  start(args: string[], options?: RunOptions): Started {
    const started = startCli(['--config', this.config, ...args], options);
    this.started.push(started);
    return started;
  }

  run(...args: string[]): Promise<Result> {
    return this.start(args).ended;
  }

  ok(...args: string[]): Promise<Result> {
    return succeeds(this.run(...args));
  }

  async json(...args: string[]): Promise<any> {
    return JSON.parse((await this.ok('--json', ...args)).stdout);
  }

  initArgs(...more: string[]): string[] {
    const { pgdata, url } = this.server;
    return ['init', '--pgdata', pgdata, '--url', url, '--repository', this.repository, '--state', this.state, ...more];
  }

  /** Merges values into the configuration: into its top level, and into the cluster `main` unless that is null. */
  configure(top: object, cluster: object | null = {}): void {
    const values = merge(
      parse(readFileSync(this.config, 'utf8')),
      cluster ? { ...top, clusters: { main: cluster } } : top,
    );
    writeFileSync(this.config, stringify(values));
  }

  /** Returns once it is serving. Commands are several times faster with it. */
  async serve(options?: RunOptions): Promise<Started> {
    const serving = this.start(['serve'], options);
    await serving.waitForOutput(/pgtide is serving/);
    return (this.serving = serving);
  }

  /** As `configure`, and waits until the running `serve` has taken it up. The values must change something. */
  async reconfigure(top: object, cluster: object = {}): Promise<void> {
    const rounds = () => this.serving!.output.stderr.split('pgtide is serving').length;
    const before = rounds();
    this.configure(top, cluster);
    await waitFor('serve to reload its configuration', () => rounds() > before);
  }

  /** A client of the same Temporal server. The caller closes it. */
  async temporal() {
    const endpoint = await openEndpoint(loadConfig(this.config));
    const client = await connectClient(endpoint);
    return { client, endpoint, close: () => client.connection.close().then(endpoint.release) };
  }

  /** Commits the next row of the ledger, and gives its number and its transaction. */
  async write(server = this.server): Promise<{ row: number; xid: string }> {
    const row = ++this.lastRow;
    return { row, xid: await server.value('insert into ledger values ($1) returning txid_current()', [row]) };
  }

  async rows(server = this.server): Promise<number[]> {
    return (await server.query('select id from ledger order by id')).map(({ id }) => id);
  }

  /** The server's clock, as `--time` takes it. */
  now(server = this.server): Promise<string> {
    return server.value('select clock_timestamp()::text');
  }

  /** Closes the open segment, waits until it is archived, and gives its name. */
  async archive(server = this.server): Promise<string> {
    const name = await server.switchWal();
    const sql = `select count(*) = 0 from pg_ls_dir($1) name where name = $2`;
    const folder = `${server.major < 10 ? 'pg_xlog' : 'pg_wal'}/archive_status`;
    await waitFor(`${name} to be archived`, () => server.value(sql, [folder, `${name}.ready`]));
    return name;
  }

  /** Where the repository keeps an object of the server's database system. */
  async stored(...key: string[]): Promise<string> {
    return join(this.repository, 'main', (await this.json('list')).system.id, ...key);
  }

  /** A handle on a data directory that pgtide made; it is destroyed with the site. */
  attach(pgdata: string, port: number): TestServer {
    const copy = attachPostgres({ pgdata, bin: this.server.bin, port });
    this.copies.push(copy);
    return copy;
  }

  /** `restore --to` a new folder. */
  async copy(...args: string[]): Promise<TestServer> {
    const port = await freePort();
    const to = join(this.server.root, `copy-${port}`);
    await this.ok('restore', '--to', to, '--port', String(port), ...args);
    return this.attach(to, port);
  }

  /** The ledger of a copy, which is then removed. */
  async rowsAt(...args: string[]): Promise<number[]> {
    const copy = await this.copy(...args);
    return this.rows(copy).finally(() => copy.destroy());
  }

  async destroy(): Promise<void> {
    for (const { child } of this.started) if (children.has(child)) child.kill('SIGKILL');
    await Promise.all(this.started.map(({ ended }) => ended));
    for (const copy of this.copies) await copy.destroy();
    await this.server.destroy();
  }
}

/** Nothing fires by the clock unless a test asks for it. */
export const NO_SCHEDULES = { backup: { at: 'off' }, verify: { at: 'off' }, drill: { at: 'off' } };

/** A site after `init`, with an empty ledger and no backup. Small segments keep it quick. */
export async function startSite({ init = [], ...options }: ServerOptions & { init?: string[] } = {}): Promise<Site> {
  const small = (options.major ?? 18) >= 11 ? ['--wal-segsize=1'] : [];
  const settings = { wal_level: 'replica', archive_mode: 'on', ...options.settings };
  const site = new Site(await startPostgres({ initdb: small, ...options, settings }));
  try {
    await site.server.query('create table ledger (id int primary key)');
    await site.ok(...site.initArgs(...init));
    site.configure({ page: 'off' }, NO_SCHEDULES);
    return site;
  } catch (error) {
    await site.destroy();
    throw error;
  }
}
