/* eslint-disable @typescript-eslint/no-explicit-any -- tests read rows of any shape */
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { appendFile, rm } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { Client } from 'pg';
import { versionOf } from '../../src/postgres/versions';
import { processStamp } from '../../src/system/lock';
import { freePort } from '../../src/system/ports';
import { postgresBin } from './binaries';
import { asServerUser, giveToServerUser, scratchFolder } from './scratch';
import { waitFor } from './wait';

export { asServerUser, freePort, giveToServerUser, postgresBin, scratchFolder, waitFor };
export { testIfTool, toolPath } from './tools';

export interface ServerOptions {
  major?: number;
  /** Written to `postgresql.conf`, after the defaults. */
  settings?: Record<string, string | number | boolean>;
  /** More arguments for `initdb`. */
  initdb?: string[];
  /** The data directory, absolute or within `root`. */
  folder?: string;
}

const STOP_SIGNALS = { smart: 'SIGTERM', fast: 'SIGINT', immediate: 'SIGQUIT' } as const;

const runAsServerUser = (program: string, args: string[]) => promisify(execFile)(program, args, asServerUser);
const textOf = (path: string) => (existsSync(path) ? readFileSync(path, 'utf8') : '');

export class TestServer {
  readonly major: number;
  readonly url: string;
  readonly socketDir: string;
  /** A scratch folder that the server's user owns; for an attached server, the data directory's parent. */
  readonly root: string;
  private readonly logFile: string;
  private readonly clients = new Set<Client>();

  constructor(
    readonly pgdata: string,
    readonly bin: string,
    readonly port: number,
    private readonly scratch?: string,
  ) {
    this.major = Number(readFileSync(join(pgdata, 'PG_VERSION'), 'utf8'));
    this.url = `postgres://postgres@127.0.0.1:${port}/postgres`;
    this.root = this.socketDir = scratch ?? dirname(pgdata);
    this.logFile = join(this.root, `postgres-${port}.log`);
  }

  /** A connection of the caller's own. `destroy` closes it, if the caller has not. */
  async connect(database = 'postgres'): Promise<Client> {
    const client = new Client({ host: '127.0.0.1', port: this.port, user: 'postgres', database, ssl: false });
    client.on('error', () => undefined).on('end', () => this.clients.delete(client));
    await client.connect();
    this.clients.add(client);
    return client;
  }

  /** The rows of the last statement, run on a connection of its own. */
  async query(sql: string, params?: unknown[], database?: string): Promise<any[]> {
    const client = await this.connect(database);
    try {
      return [await client.query(sql, params)].flat().at(-1)!.rows;
    } finally {
      await client.end();
    }
  }

  /** The first column of the first row. */
  async value(sql: string, params?: unknown[], database?: string): Promise<any> {
    return Object.values((await this.query(sql, params, database))[0] ?? {})[0];
  }

  /** Returns once the server takes connections. */
  async start(): Promise<void> {
    const options = this.scratch ? [] : ['-o', `-p ${this.port}`];
    const args = ['start', '-w', '-t', '120', '-D', this.pgdata, '-l', this.logFile, ...options];
    await runAsServerUser(join(this.bin, 'pg_ctl'), args).catch((error) => {
      throw new Error(`${error.message}\n${this.log().slice(-4000)}`);
    });
  }

  /** Stops whatever postmaster runs in the data directory, whoever started it. */
  async stop(mode: keyof typeof STOP_SIGNALS = 'fast'): Promise<void> {
    const [first, folder] = textOf(join(this.pgdata, 'postmaster.pid')).split('\n');
    const pid = Number(first);
    // A copied data directory may carry the pid file of its source.
    const stamp = pid > 0 && folder && resolve(folder) === resolve(this.pgdata) && processStamp(pid);
    if (!stamp) return;
    process.kill(pid, STOP_SIGNALS[mode]);
    await waitFor(`the server in ${this.pgdata} to stop`, () => processStamp(pid) !== stamp, 120_000);
  }

  /** Closes the current WAL segment, even on an idle server, and gives its name. */
  async switchWal(): Promise<string> {
    const nameOf = this.major < 10 ? 'pg_xlogfile_name' : 'pg_walfile_name';
    // Unlike a transaction, a message leaves no commit record for a recovery to stop at.
    await this.query(`select pg_logical_emit_message(false, 'test', '')`);
    return this.value(`select ${nameOf}(${versionOf(this.major).sql.switchWal})`);
  }

  /** What the server has logged since `start` first ran it. */
  log(): string {
    return textOf(this.logFile);
  }

  /** Stops the server and removes its data directory, and `root` unless it was attached. */
  async destroy(): Promise<void> {
    await Promise.all([...this.clients].map((client) => client.end()));
    await this.stop('immediate');
    for (const path of [this.pgdata, this.scratch ?? this.logFile]) {
      await rm(path, { recursive: true, force: true, maxRetries: 5 });
    }
  }
}

/** A new cluster, running, with a system identifier of its own. It trusts the user `postgres`. */
export async function startPostgres(options: ServerOptions = {}): Promise<TestServer> {
  const { major = 18, initdb = [], folder = 'data' } = options;
  const bin = await postgresBin(major);
  const root = scratchFolder();
  const pgdata = resolve(root, folder);
  let server: TestServer | undefined;
  try {
    const made = mkdirSync(pgdata, { recursive: true });
    for (let at = pgdata; made && at.length >= made.length; at = dirname(at)) giveToServerUser(at);
    const defaults = ['-N', '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--locale=C'];
    await runAsServerUser(join(bin, 'initdb'), [...defaults, '-D', pgdata, ...initdb]);
    const settings = {
      port: await freePort(),
      listen_addresses: '127.0.0.1',
      unix_socket_directories: root,
      fsync: 'off',
      shared_buffers: '16MB',
      ...options.settings,
    };
    const quote = (value: unknown) => `'${String(value).replace(/['\\]/g, '$&$&')}'`;
    const lines = Object.entries(settings).map(([name, value]) => `${name} = ${quote(value)}\n`);
    await appendFile(join(pgdata, 'postgresql.conf'), lines.join(''));
    server = new TestServer(pgdata, bin, Number(settings.port), root);
    await server.start();
    return server;
  } catch (error) {
    await (server?.destroy() ?? rm(root, { recursive: true, force: true }));
    throw error;
  }
}

/** A handle on a data directory that something else made, such as a restored copy. It is not started. */
export function attachPostgres({ pgdata, bin, port }: { pgdata: string; bin: string; port: number }): TestServer {
  return new TestServer(pgdata, bin, port);
}
