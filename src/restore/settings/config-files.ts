import { existsSync } from 'node:fs';
import { mkdir, readFile, rename } from 'node:fs/promises';
import { dirname, join, relative, resolve } from 'node:path';
import { reached } from '../../cluster/journals';
import { topName } from '../../postgres/data-files';
import { type Launch, withoutPaths } from '../../postgres/launch';
import { authLines } from '../../postgres/settings/auth-syntax';
import { collectConfig } from '../../postgres/settings/collect';
import { effectiveSettings, RECOVERY_SETTINGS, selfContained, settingsPaths } from '../../postgres/settings/flatten';
import type { SavedConfig } from '../../postgres/settings/saved-config';
import { parseSetting, settingLine, withoutSettings } from '../../postgres/settings/syntax';
import { isWithin, realPlace } from '../../system/disk';
import { unlessAbsent, writeDurably } from '../../system/files';
import { attempt } from '../../system/run';
import { type Journal, recoveryFolder } from '../journal';
import { overridesOf } from './overrides';

export const AUTO_CONF = 'postgresql.auto.conf';

const ARCHIVING = ['archive_mode', 'archive_command'];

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

/** The configuration in an unfinished copy, with the operator's edits and without pgtide's own lines. Null if it has none yet. */
export async function configLeftInCopy(journal: Journal): Promise<SavedConfig | null> {
  if (!reached(journal, 'configured')) return null;
  const { pgdata, launch } = journal;
  const config = await collectConfig({ pgdata, configFile: 'postgresql.conf', hbaFile: 'pg_hba.conf' });
  const linesOf = (bytes?: Buffer | null): string[] => bytes?.toString('latin1').split('\n') ?? [];
  const blocks = ['base', 'recovery', 'lockout'].map((name) =>
    unlessAbsent(readFile(recoveryFolder(journal, `${name}.conf`))),
  );
  const written = new Set((await Promise.all(blocks)).flatMap(linesOf));
  for (const line of linesOf(selfContained(launch.config)[AUTO_CONF])) written.delete(line);
  const files = config.files.map(({ path, base64 }) => {
    const lines = linesOf(Buffer.from(base64, 'base64')).filter(
      (line) => path !== join(pgdata, AUTO_CONF) || !written.has(line),
    );
    return { path, base64: Buffer.from(lines.join('\n'), 'latin1').toString('base64') };
  });
  return config.unreadable.length > 0 ? null : { ...config, files };
}

/** True for a file that the recovery neither set aside nor restored. */
export function isLeftInPlace({ pgdata, spared = [] }: Journal, path: string): boolean {
  return !isWithin(path, pgdata) || spared.includes(topName(relative(pgdata, path)));
}

/** Replaces a file. One that is not PostgreSQL's data is set aside first, since no rollback would bring it back. */
async function replaceFile(journal: Journal, path: string, bytes: Buffer, why: string): Promise<void> {
  const { id, notes } = journal;
  const leftInPlace = isLeftInPlace(journal, path);
  const there = await unlessAbsent(readFile(path));
  if (there?.equals(bytes)) return;
  // A link stays, and the file that it leads to is replaced.
  const real = leftInPlace ? await realPlace(path) : path;
  if (there?.length && leftInPlace) {
    await rename(real, `${real}.pgtide-aside-${id}`);
    notes.push(`${why} What it held is in ${real}.pgtide-aside-${id}.`);
  }
  await mkdir(dirname(real), { recursive: true, mode: 0o700 });
  await writeDurably(real, bytes);
}

/** Puts each file where it belongs. One that was not set aside with the data stays, if it is intact. */
async function writeInPlace(journal: Journal): Promise<boolean> {
  const { pgdata, launch, bin } = journal;
  const { config, options } = launch;
  if (config.pgdata !== pgdata) return false;
  try {
    for (const folder of config.folders ?? []) await mkdir(folder, { recursive: true, mode: 0o700 });
    for (const { path, base64 } of config.files) {
      const there = isLeftInPlace(journal, path) ? await unlessAbsent(readFile(path)) : null;
      if (there && isIntact(config, path, there)) continue;
      await replaceFile(journal, path, Buffer.from(base64, 'base64'), `PostgreSQL could not have read ${path}.`);
    }
  } catch {
    return false;
  }
  const { code, stdout } = await attempt(join(bin, 'postgres'), ['-C', 'data_directory', '-D', pgdata, ...options]);
  return code !== 0 || resolve(stdout.trim()) === resolve(pgdata) || !existsSync(join(stdout.trim(), 'PG_VERSION'));
}

/**
 * Writes the configuration that the recovered server will run with, and gives the text of its `postgresql.auto.conf`.
 * If the files cannot go back where they were, they go into the data directory, and the journal's launch follows.
 */
export async function writeConfigFiles(journal: Journal): Promise<string> {
  const { pgdata, launch, request } = journal;
  const overrides = Buffer.from(settingLines(await overridesOf(journal, pgdata))).toString('latin1');
  if (!request.copy && (await writeInPlace(journal))) {
    const text = (await unlessAbsent(readFile(join(pgdata, AUTO_CONF), 'latin1'))) ?? '';
    return `${withoutSettings(text, RECOVERY_SETTINGS).trimEnd()}\n${overrides}`;
  }
  const files = selfContained(launch.config);
  const source = effectiveSettings(launch.config);
  const carried = (request.copy ? [] : [...ARCHIVING, 'unix_socket_directories']).flatMap((name) => {
    const value = source.get(name);
    return value === undefined ? [] : [[name, value] as const];
  });
  const auto = Buffer.concat([
    files[AUTO_CONF] ?? Buffer.alloc(0),
    Buffer.from(settingLines(Object.fromEntries(carried))),
    Buffer.from(overrides, 'latin1'),
  ]);
  for (const [name, bytes] of Object.entries({ ...files, [AUTO_CONF]: auto }))
    await replaceFile(journal, join(pgdata, name), bytes, `${join(pgdata, name)} was replaced.`);
  if (!request.copy) {
    launch.options = withoutPaths(launch.options);
    if (!request.member)
      journal.notes.push(
        `The configuration files could not go back to ${dirname(launch.config.configFile)}, and are in ${pgdata}.`,
      );
    launch.config = await collectConfig({ pgdata, configFile: 'postgresql.conf' });
  }
  return auto.toString('latin1');
}
