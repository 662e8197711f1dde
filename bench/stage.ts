import { execFile } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { escapeLiteral } from 'pg';
import { ARCHIVE_COMMAND } from '../src/archive/agent/install';
import { NO_SCHEDULES, Site, type Started } from '../test/support/pgtide';
import { asServerUser, giveToServerUser, startPostgres, waitFor } from '../test/support/postgres';
import type { Bucket } from './bucket';

const PGBACKREST = process.env.PGBACKREST ?? 'pgbackrest';
const MAJOR = Number(process.env.BENCH_MAJOR ?? 15);

export async function sh(program: string, ...args: string[]): Promise<string> {
  return (await promisify(execFile)(program, args, { ...asServerUser, maxBuffer: 2 ** 28 })).stdout;
}

/** Seconds. Earlier writes are flushed first, so that no tool pays for another's. */
export async function timed(work: () => Promise<unknown>): Promise<number> {
  await sh('sync');
  const began = performance.now();
  await work();
  return (performance.now() - began) / 1000;
}

export function bytesIn(folder: string): number {
  const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  return files.reduce((sum, file) => sum + statSync(join(file.parentPath, file.name)).size, 0);
}

/** One cluster that pgtide and pgBackRest take turns on, with `serve` running. */
export class Stage {
  serving!: Started;
  peerVersion = '';

  /** Set if both tools store in a bucket. */
  bucket?: Bucket;

  private constructor(readonly site: Site) {}

  static async create(initdb: string[] = []): Promise<Stage> {
    const settings = {
      fsync: 'on',
      shared_buffers: '128MB',
      archive_mode: 'on',
      archive_command: 'true',
      max_wal_size: '4GB',
      autovacuum: 'off',
    };
    const server = await startPostgres({ major: MAJOR, settings, initdb });
    // Leaves room for a long past.
    await server.stop();
    await sh(join(server.bin, 'pg_resetwal'), '-l', '000000010000100000000001', server.pgdata);
    await server.start();
    return new Stage(new Site(server));
  }

  path(...names: string[]): string {
    return join(this.site.server.root, ...names);
  }

  async load(scale: number, smallFiles: number): Promise<void> {
    const { server } = this.site;
    writeFileSync(this.path('shop.sql'), readFileSync(join(__dirname, '../../bench/shop.sql')));
    await sh(
      join(server.bin, 'psql'),
      '-Xq',
      '-v',
      'ON_ERROR_STOP=1',
      '-v',
      `scale=${scale}`,
      '-f',
      this.path('shop.sql'),
      server.url,
    );
    // Relation files of no table: making 200,000 by SQL would take longer than all the rest.
    const page = readFileSync(join(server.pgdata, await server.value(`select pg_relation_filepath('tenant_7')`)));
    for (let number = 0; number < smallFiles; number++) {
      const file = join(server.pgdata, 'base', '1', String(1e9 + number));
      writeFileSync(file, page, { mode: 0o600 });
      giveToServerUser(file);
    }
    await waitFor('the WAL of the load to drain', () => this.waiting() === 0);
  }

  async loadAccounts(gigabytes: number): Promise<void> {
    const { bin, url } = this.site.server;
    await sh(join(bin, 'pgbench'), '--initialize', '--quiet', `--scale=${Math.round(gigabytes * 64)}`, url);
    await waitFor('the WAL of the load to drain', () => this.waiting() === 0);
  }

  /** Takes the data directory and both repositories out of the page cache. */
  async emptyCache(): Promise<void> {
    const folders = [this.site.server.pgdata, this.site.repository, this.path('peer')];
    await sh('sync');
    await sh(
      'find',
      ...folders,
      '-ignore_readdir_race',
      '-type',
      'f',
      '-size',
      '+64k',
      '-exec',
      'dd',
      'if={}',
      'iflag=nocache',
      'count=0',
      'status=none',
      ';',
    );
  }

  async setUp(): Promise<void> {
    const { site } = this;
    const { pgdata, port, socketDir } = site.server;
    await site.ok(...site.initArgs(...(this.bucket?.flags ?? [])));
    site.configure({ page: 'off' }, { ...NO_SCHEDULES, threads: 2 });
    this.serving = await site.serve();
    this.peerVersion = (await sh(PGBACKREST, 'version')).trim();
    for (const folder of ['peer', 'peer-work']) {
      mkdirSync(this.path(folder));
      giveToServerUser(this.path(folder));
    }
    const work = ['log-path', 'lock-path', 'spool-path'].map((key) => `${key}=${this.path('peer-work')}`);
    const tuning = [
      'compress-type=zst',
      'process-max=2',
      'repo1-bundle=y',
      'start-fast=y',
      'archive-async=y',
      'repo1-retention-full=99',
    ];
    const cluster = [`pg1-path=${pgdata}`, `pg1-port=${port}`, `pg1-socket-path=${socketDir}`, 'pg1-user=postgres'];
    writeFileSync(
      this.path('peer.conf'),
      [
        '[global]',
        ...(this.bucket?.peerSettings ?? [`repo1-path=${this.path('peer')}`]),
        ...work,
        ...tuning,
        '[main]',
        ...cluster,
        '',
      ].join('\n'),
    );
    await this.peer('stanza-create');
  }

  /** Where the repository keeps an object of the cluster, as a file. */
  async stored(...key: string[]): Promise<string> {
    const path = await this.site.stored(...key);
    return this.bucket ? path.replace(this.site.repository, join(this.bucket.folder, 'pgtide')) : path;
  }

  peer(...args: string[]): Promise<string> {
    return sh(PGBACKREST, `--config=${this.path('peer.conf')}`, '--stanza=main', ...args);
  }

  /** With nobody, WAL piles up. Both tools get each history file, or they would begin the same timeline twice. */
  async archiveTo(tools: 'pgtide' | 'peer' | 'both' | 'nobody'): Promise<void> {
    const { server } = this.site;
    const peer = `${PGBACKREST} --config=${this.path('peer.conf')} --stanza=main archive-push %p`;
    const both = `${ARCHIVE_COMMAND} && ${peer}`;
    const only = (own: string) => `case %f in *.history) ${both};; *) ${own};; esac`;
    const command = { pgtide: only(ARCHIVE_COMMAND), peer: only(peer), both, nobody: '' }[tools];
    await server.query(`alter system set archive_command = ${escapeLiteral(command)}`);
    await server.query('select pg_reload_conf()');
    await waitFor('the new archive_command', async () => (await server.value('show archive_command')) === command);
  }

  waiting(): number {
    return readdirSync(join(this.site.server.pgdata, 'pg_wal/archive_status')).filter((name) => name.endsWith('.ready'))
      .length;
  }

  /** Row changes, until about this many segments are full. */
  async writeWal(segments: number): Promise<void> {
    const { server } = this.site;
    const from = await server.value('select pg_current_wal_lsn()');
    await server.query('create table if not exists churn (like events including all); truncate churn');
    for (
      let batch = 0;
      await server.value('select pg_current_wal_lsn() - $1::pg_lsn < $2', [from, (segments - 0.5) * 2 ** 24]);
      batch++
    ) {
      await server.query(
        'insert into churn select $1::bigint * 20000 + id % 20000, at, body from events where id between $2 and $2 + 19999',
        [batch, (batch % 14) * 20_000 + 1],
      );
    }
    await server.switchWal();
  }

  remove(name: string): void {
    rmSync(this.path(name), { recursive: true, force: true });
  }
}
