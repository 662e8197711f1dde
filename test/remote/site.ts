import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { NO_SCHEDULES, Site } from '../support/pgtide';
import { type ServerOptions, startPostgres, type TestServer, waitFor } from '../support/postgres';

/** A server with a ledger, that does not archive. */
export async function startServer(options: ServerOptions = {}): Promise<TestServer> {
  const major = options.major ?? 18;
  const old = major < 10 && { wal_level: 'replica', max_wal_senders: 5, max_replication_slots: 5 };
  const initdb = [...(major >= 11 ? ['--wal-segsize=1'] : []), ...(options.initdb ?? [])];
  const server = await startPostgres({ ...options, initdb, settings: { ...old, ...options.settings } });
  await server.query('create table ledger (id int primary key)');
  if (old) {
    appendFileSync(join(server.pgdata, 'pg_hba.conf'), 'host replication all 127.0.0.1/32 trust\n');
    await server.query('select pg_reload_conf()');
  }
  return server;
}

/** Puts these rules before the server's own. */
export async function admit(server: TestServer, ...rules: string[]): Promise<void> {
  const file = join(server.pgdata, 'pg_hba.conf');
  writeFileSync(file, `${rules.join('\n')}\n${readFileSync(file, 'utf8')}`);
  const loaded = () => server.value('select pg_conf_load_time()::text');
  const before = await loaded();
  await server.query('select pg_reload_conf()');
  await waitFor('the rules to be loaded', async () => (await loaded()) !== before);
}

export function remoteInit(site: Site, url: string, ...more: string[]): string[] {
  return ['init', '--remote', '--url', url, '--repository', site.repository, '--state', site.state, ...more];
}

export async function startRemoteSite(options?: ServerOptions): Promise<Site> {
  const site = new Site(await startServer(options));
  try {
    await site.ok(...remoteInit(site, site.server.url));
    site.configure({ page: 'off' }, NO_SCHEDULES);
    return site;
  } catch (error) {
    await site.destroy();
    throw error;
  }
}

/** Waits until the server has heard that all of its WAL so far is stored. */
export async function streamed(server: TestServer, lsn?: string): Promise<void> {
  lsn ??= await server.value(`select pg_current_${server.major < 10 ? 'xlog_flush_location' : 'wal_flush_lsn'}()`);
  await waitFor('the slot to move on', () =>
    server.value('select bool_and(restart_lsn >= $1) from pg_replication_slots', [lsn]),
  );
}
