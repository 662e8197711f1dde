// The settings that a copy gets on top of its source's.
import { access, constants } from 'node:fs/promises';
import { totalmem } from 'node:os';
import { resolve } from 'node:path';
import { settingsOf } from '../../postgres/launch';
import { bytesOfBuffers, isOn, type Settings } from '../../postgres/settings/values';
import { succeeds } from '../../system/async';
import { isPartial } from '../files/left-out';
import type { Journal } from '../journal';

/** The values of `unix_socket_directories` that a copy may be given. */
export const COPY_SOCKETS = { both: '/tmp,/var/run/postgresql', tmp: '/tmp' };

/** A copy may be made on a smaller host than its source's, or beside the source, which has taken the huge pages. */
export function fittingHost({ launch, request }: Journal): Settings {
  if (!request.copy || request.copy.scratch) return {};
  const setting = settingsOf(launch);
  const memory = Math.min(totalmem(), process.constrainedMemory() || Infinity);
  const fitting = {
    ...(isOn(setting('huge_pages')) && { huge_pages: 'try' }),
    ...(bytesOfBuffers(setting('shared_buffers')) > memory / 2 && {
      shared_buffers: `${Math.floor(memory / 4 / 2 ** 20)}MB`,
    }),
  };
  return Object.fromEntries(Object.entries(fitting).filter(([name]) => request.settings?.[name] === undefined));
}

/** What keeps a copy out of its source's way. `folder` holds the files that the settings name. */
export async function isolationOf({ launch, plan, request: { copy } }: Journal, folder: string): Promise<Settings> {
  const setting = settingsOf(launch);
  const usable = (path: string, mode: number): Promise<boolean> => succeeds(access(resolve(folder, path), mode));
  const own = (path: string): string => path.replace(`${launch.config.pgdata}/`, '');
  const hasCertificate =
    (await usable(own(setting('ssl_cert_file') ?? 'server.crt'), constants.R_OK)) &&
    (await usable(own(setting('ssl_key_file') ?? 'server.key'), constants.R_OK));
  const sockets = (await usable('/var/run/postgresql', constants.W_OK)) ? COPY_SOCKETS.both : COPY_SOCKETS.tmp;
  return {
    port: copy?.port ?? 5432,
    listen_addresses: 'localhost',
    unix_socket_directories: sockets,
    archive_mode: 'off',
    // A copy runs no command that the repository names, and so cannot unlock a key.
    ...((!hasCertificate || !!setting('ssl_passphrase_command')) && { ssl: 'off' }),
    // A subscription would take changes from the publisher that the source is waiting for.
    ...(plan.system.major >= 10 && { max_logical_replication_workers: 0 }),
    // A standby must allow as many as its primary.
    ...(!copy?.backgroundWorkers && !copy?.standby && { max_worker_processes: 0 }),
    ...(copy?.scratch && { autovacuum: 'off', shared_buffers: '128MB', huge_pages: 'off', fsync: 'off', ssl: 'off' }),
    ...(isPartial(copy?.scratch) && { wal_retrieve_retry_interval: '10ms' }),
  };
}
