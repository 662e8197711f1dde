import { existsSync } from 'node:fs';
import { access, constants, mkdir, readFile, rename } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import type { Launch } from '../postgres/launch';
import { authLines } from '../postgres/settings/auth-syntax';
import { collectConfig, type SavedConfig } from '../postgres/settings/collect';
import { effectiveSettings, RECOVERY_SETTINGS, selfContained, settingsPaths } from '../postgres/settings/flatten';
import { parseSetting, settingLine, withoutSettings } from '../postgres/settings/syntax';
import { isWithin } from '../system/disk';
import { unlessAbsent, writeDurably } from '../system/files';
import { attempt } from '../system/run';
import { type Journal, reached } from './journal';

export const AUTO_CONF = 'postgresql.auto.conf';
/** The values of `unix_socket_directories` that a copy may be given. */
export const COPY_SOCKETS = { both: '/tmp,/var/run/postgresql', tmp: '/tmp' };

const ARCHIVING = ['archive_mode', 'archive_command'];
const PATH_OPTION = /(config|hba|ident)[_-]file=|data[_-]directory=/;

export function settingLines(settings: Record<string, string | number>): string {
  return Object.entries(settings)
    .map(([name, value]) => settingLine(name, value))
    .join('');
}

/** False for a file that is empty, or that PostgreSQL could not start with. */
function isIntact(config: SavedConfig, path: string, bytes: Buffer): boolean {
  if (bytes.length === 0 || bytes.includes(0)) return false;
  const text = bytes.toString('latin1');
  const all = (lines: string[], isValid: (line: string) => unknown): boolean =>
    lines.every((line) => /^\s*(#|$)/.test(line) || isValid(line));
  if (path === config.hbaFile) return all(authLines(text), (line) => /^\s*"?(local|host|include|@)/.test(line));
  return !settingsPaths(config).has(path) || all(text.split('\n'), parseSetting);
}

/**
 * The configuration for a recovery in place: today's files where they are intact, and the backup's for the rest. So a
 * recovery does not bring back an old port, or a rule of `pg_hba.conf` that has since been revoked. Pure.
 */
export function mergeLaunch(pgdata: string, saved: Launch, present: Launch, sameSystem: boolean): Launch {
  const kept = present.config.files.filter(
    ({ path, base64 }) =>
      isIntact(present.config, path, Buffer.from(base64, 'base64')) && (sameSystem || !isWithin(path, pgdata)),
  );
  if (!kept.some(({ path }) => path === present.config.configFile) && saved.config.pgdata !== pgdata) return saved;
  const relocate = (path: string): string =>
    isWithin(path, saved.config.pgdata) ? pgdata + path.slice(saved.config.pgdata.length) : path;
  const inFolder = (path: string): boolean => present.config.folders?.includes(dirname(path)) === true;
  // Every file of an include_dir is read, so a spoilt one that the backup lacks is replaced with an empty one.
  const blanks = present.config.files.filter(({ path }) => inFolder(path)).map(({ path }) => ({ path, base64: '' }));
  const files = [...blanks, ...saved.config.files.map((file) => ({ ...file, path: relocate(file.path) })), ...kept];
  // A file that has left an include_dir stays away.
  const gone = (path: string): boolean => inFolder(path) && !blanks.some((file) => file.path === path);
  const layout = kept.some(({ path }) => path === present.config.configFile) ? present.config : saved.config;
  const merged = [...new Map(files.filter(({ path }) => !gone(path)).map((file) => [file.path, file])).values()];
  return { ...present, config: { ...layout, files: merged } };
}

/**
 * The launch of a recovery that did not finish, with what has been mended in its files since. `postgresql.auto.conf`
 * and `postmaster.opts` are not read, since they hold what locks users out.
 */
export async function launchLeftBy(journal: Journal): Promise<Launch> {
  const { pgdata, launch } = journal;
  if (!reached(journal, 'configured') || launch.config.pgdata !== pgdata) return launch;
  const config = await collectConfig(launch.config);
  config.files = config.files.filter(({ path }) => path !== join(pgdata, AUTO_CONF));
  return mergeLaunch(pgdata, launch, { ...launch, config }, true);
}

/** Puts each file where it belongs. One outside the data directory stays if it is intact, and is else set aside. */
async function writeInPlace({ id, pgdata, launch: { config, options }, bin, notes }: Journal): Promise<boolean> {
  if (config.pgdata !== pgdata) return false;
  try {
    for (const folder of config.folders ?? []) await mkdir(folder, { recursive: true, mode: 0o700 });
    for (const { path, base64 } of config.files) {
      const bytes = Buffer.from(base64, 'base64');
      const there = await unlessAbsent(readFile(path));
      if (there?.equals(bytes)) continue;
      if (there?.length && !isWithin(resolve(path), pgdata)) {
        if (isIntact(config, path, there)) continue;
        await rename(path, `${path}.pgtide-aside-${id}`);
        notes.push(`PostgreSQL could not have read ${path}. What it held is in ${path}.pgtide-aside-${id}.`);
      }
      await mkdir(dirname(path), { recursive: true, mode: 0o700 });
      await writeDurably(path, bytes);
    }
  } catch {
    return false;
  }
  const { code, stdout } = await attempt(join(bin, 'postgres'), ['-C', 'data_directory', '-D', pgdata, ...options]);
  return code !== 0 || resolve(stdout.trim()) === resolve(pgdata) || !existsSync(join(stdout.trim(), 'PG_VERSION'));
}

async function copySettings({ pgdata, launch, request: { copy } }: Journal): Promise<Record<string, string | number>> {
  const source = effectiveSettings(launch.config);
  const usable = (path: string, mode: number): Promise<boolean> =>
    access(resolve(pgdata, path), mode).then(
      () => true,
      () => false,
    );
  const hasCertificate =
    (await usable(source.get('ssl_cert_file') ?? 'server.crt', constants.R_OK)) &&
    (await usable(source.get('ssl_key_file') ?? 'server.key', constants.R_OK));
  const sockets = (await usable('/var/run/postgresql', constants.W_OK)) ? COPY_SOCKETS.both : COPY_SOCKETS.tmp;
  return {
    port: copy?.port ?? 5432,
    listen_addresses: 'localhost',
    unix_socket_directories: sockets,
    archive_mode: 'off',
    // A copy runs no command that the repository names, and so cannot unlock a key.
    ...((!hasCertificate || !!source.get('ssl_passphrase_command')) && { ssl: 'off' }),
    // A subscription would take changes from the publisher that the source is waiting for.
    ...((launch.config.major ?? 10) >= 10 && { max_logical_replication_workers: 0 }),
    ...(copy?.scratch && {
      max_worker_processes: 0,
      autovacuum: 'off',
      shared_buffers: '128MB',
      huge_pages: 'off',
      fsync: 'off',
      ssl: 'off',
    }),
  };
}

/**
 * Writes the configuration that the recovered server will run with, and gives the text of its `postgresql.auto.conf`.
 * If the files cannot go back where they were, they go into the data directory, and the journal's launch follows.
 */
export async function writeConfigFiles(journal: Journal): Promise<string> {
  const { pgdata, launch, request } = journal;
  if (!request.copy && (await writeInPlace(journal))) {
    const text = (await unlessAbsent(readFile(join(pgdata, AUTO_CONF), 'latin1'))) ?? '';
    return `${withoutSettings(text, RECOVERY_SETTINGS).trimEnd()}\n`;
  }
  const files = selfContained(launch.config);
  const source = effectiveSettings(launch.config);
  const carried = [...ARCHIVING, 'unix_socket_directories'].flatMap((name) => {
    const value = source.get(name);
    return value === undefined ? [] : [[name, value] as const];
  });
  const settings = request.copy ? await copySettings(journal) : Object.fromEntries(carried);
  const auto = Buffer.concat([files[AUTO_CONF] ?? Buffer.alloc(0), Buffer.from(settingLines(settings))]);
  for (const [name, bytes] of Object.entries({ ...files, [AUTO_CONF]: auto }))
    await writeDurably(join(pgdata, name), bytes);
  if (!request.copy) {
    const { options } = launch;
    const namesPath = (index: number): boolean => PATH_OPTION.test(options[index] ?? '') || options[index - 1] === '-D';
    launch.options = options.filter(
      (word, index) => !namesPath(index) && !(['-c', '-D'].includes(word) && namesPath(index + 1)),
    );
    journal.notes.push(
      `The configuration files could not go back to ${dirname(launch.config.configFile)}, and are in ${pgdata}.`,
    );
    launch.config = await collectConfig({ pgdata, configFile: 'postgresql.conf' });
  }
  return auto.toString('latin1');
}
