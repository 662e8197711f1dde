// Proves, before anything is stopped, that the recovered server will start.
import { existsSync } from 'node:fs';
import { access, constants, mkdir, mkdtemp, rm, stat, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { describeLostVariables } from '../../archive/lost-variables';
import { connectLive } from '../../cluster/connect';
import type { Context } from '../../cluster/context';
import { hasCode, messageOf, type PgtideError, refused } from '../../errors';
import { CONTROL_FILE } from '../../postgres/control';
import { topName } from '../../postgres/data-files';
import { withoutPaths } from '../../postgres/launch';
import { findPostmaster, redactLog } from '../../postgres/server';
import { effectiveSettings, missingIncludes, selfContained } from '../../postgres/settings/flatten';
import { bytesOfBuffers, isOn } from '../../postgres/settings/values';
import { type Trial, tryStart } from '../../postgres/trial-start';
import { damaged } from '../../repository/damaged';
import type { OpenBackup } from '../../repository/read-backup/read';
import { isWithin, mayWriteTo } from '../../system/disk';
import { namesIn } from '../../system/files';
import { isPortFree } from '../../system/ports';
import { keyFilesOf, restoreMissing } from '../files/key-files';
import type { Journal } from '../journal';
import { AUTO_CONF, isLeftInPlace, settingLines } from '../settings/config-files';
import { overridesOf, requestedSettings } from '../settings/overrides';
import { forgetFailedRehearsal } from './failed-rehearsal';

const NO_MEMORY = /could not (map anonymous|create) shared memory|could not create semaphores/;

const OWN_FILES = ['postgresql.conf', 'pg_hba.conf', 'pg_ident.conf'];

function wouldNotStart({ request }: Journal, why: string, remedy?: string): PgtideError {
  const mend = request.copy ? 'Install what is missing' : 'Mend that in the configuration, or install what is missing';
  const set = request.settings
    ? 'Check the --set values too.'
    : 'To give the recovered server another setting, add --set NAME=VALUE.';
  return refused(
    `The recovered server would not start. ${why}`,
    `${remedy ?? `${mend}. ${set}`}\nIf you are sure that it will start, add --skip-rehearsal.`,
  );
}

/** Makes `folder` look as the data directory will: links to what stays there, and the backup's files for those that are lost. */
async function imitateDataDirectory(journal: Journal, backup: OpenBackup, folder: string): Promise<void> {
  const { pgdata, spared = [] } = journal;
  const named = keyFilesOf(journal);
  const stays = (path: string): boolean => spared.includes(topName(path)) && existsSync(join(pgdata, path));
  const lost = named.filter((path) => !stays(path));
  await restoreMissing(folder, lost, backup);
  // A folder that had to be made for a lost file gets a link for each of its others.
  for (const path of [...spared.filter((name) => !OWN_FILES.includes(name)), ...named.filter(stays)]) {
    if (existsSync(join(folder, path))) continue;
    await mkdir(dirname(join(folder, path)), { recursive: true, mode: 0o700 });
    await symlink(join(pgdata, path), join(folder, path));
  }
}

/** A log file that the server will open again, and may not write to. */
async function closedLogFile(folder: string, pattern = 'postgresql-%Y-%m-%d_%H%M%S.log'): Promise<string | undefined> {
  if (/%[MSs]/.test(pattern)) return undefined;
  const matches = new RegExp(`^${pattern.replace(/[^\w%]/g, '\\$&').replace(/%./g, '[^.]+')}$`);
  for (const name of (await namesIn(folder)).filter((name) => matches.test(name))) {
    const path = join(folder, name);
    const recurs = !/%[YyF]/.test(pattern) || (await stat(path)).mtime.toDateString() === new Date().toDateString();
    if (recurs && (await access(path, constants.W_OK).catch(() => 'closed'))) return path;
  }
  return undefined;
}

/** The running server has the memory that the recovered one will get. True if that one asks for no more. */
async function inheritsMemory({ cluster, job }: Context, journal: Journal): Promise<boolean> {
  if (journal.request.copy || !(await findPostmaster(journal.pgdata))) return false;
  const setting = requestedSettings(journal);
  const running = await connectLive(cluster)
    .then((connection) => connection.use((open) => open.settings(['shared_buffers', 'huge_pages']), job.signal))
    .catch(() => null);
  if (!running) return true;
  const asMuch = bytesOfBuffers(setting('shared_buffers')) <= bytesOfBuffers(running.shared_buffers);
  return asMuch && (!isOn(setting('huge_pages')) || running.huge_pages !== 'off');
}

async function startIn(context: Context, journal: Journal, backup: OpenBackup, folder: string): Promise<Trial | null> {
  const { launch, plan, bin, request } = journal;
  const control = await backup.read(CONTROL_FILE);
  if (!control) throw damaged(`Backup ${plan.backup.id}`, `it lacks ${CONTROL_FILE}`);
  await imitateDataDirectory(journal, backup, folder);
  const files = selfContained(launch.config);
  const group = request.copy ? undefined : effectiveSettings(launch.config).get('unix_socket_group');
  const settings = { ...(group && { unix_socket_group: group }), ...(await overridesOf(journal, folder)) };
  files[AUTO_CONF] = Buffer.concat([files[AUTO_CONF]!, Buffer.from(settingLines(settings))]);
  // A scratch copy never reads its own rules.
  if (request.copy?.scratch) files['pg_hba.conf'] = Buffer.from('local all all reject\n');
  for (const [name, bytes] of Object.entries(files)) await writeFile(join(folder, name), bytes, { mode: 0o600 });
  const options = withoutPaths(launch.options);
  const start = (...more: string[]): Promise<Trial | null> =>
    tryStart(bin, folder, { major: plan.system.major, control, options: [...options, ...more] }, context.job.signal);
  const trial = await start();
  if (!NO_MEMORY.test(trial?.refusal ?? '') || !(await inheritsMemory(context, journal))) return trial;
  return start('-c', 'shared_buffers=16MB', '-c', 'huge_pages=off');
}

/** What the trial leaves out, since it would be in the running server's way. */
async function requirePlaces({ cluster }: Context, journal: Journal): Promise<void> {
  const { pgdata, launch } = journal;
  const setting = requestedSettings(journal);
  const [missing] = missingIncludes(launch.config);
  if (missing)
    throw wouldNotStart(
      journal,
      `Its configuration needs ${missing}, which cannot be read.`,
      'Put that back, or take out the line that names it.',
    );
  const log = resolve(pgdata, setting('log_directory') ?? 'log');
  const logs =
    isOn(setting('logging_collector')) && isLeftInPlace(journal, log) ? [existsSync(log) ? log : dirname(log)] : [];
  // A service manager may make the socket's folder itself.
  const sockets = cluster.service
    ? []
    : (setting('unix_socket_directories') ?? '').split(',').map((part) => part.trim().replace(/^"|"$/g, ''));
  for (const folder of [...logs, ...sockets.filter((path) => path.startsWith('/') && !isWithin(path, pgdata))]) {
    if (await mayWriteTo(folder)) continue;
    throw wouldNotStart(
      journal,
      `It writes to ${folder}, which is missing or closed to it.`,
      `Create ${folder}, and give it to the user who runs PostgreSQL.`,
    );
  }
  const closed = logs[0] === log && (await closedLogFile(log, setting('log_filename')));
  if (closed)
    throw wouldNotStart(
      journal,
      `It may not write to its log, ${closed}.`,
      'Give that file to the user who runs PostgreSQL.',
    );
  const port = Number(setting('port'));
  const listens =
    port > 0 &&
    /^(localhost|127\.0\.0\.1|0\.0\.0\.0|\*)$/.test(setting('listen_addresses') ?? 'localhost') &&
    !launch.options.some((word) => /^-[ph]/.test(word));
  if (listens && (await findPostmaster(pgdata))?.port !== port && !(await isPortFree(port)))
    throw wouldNotStart(
      journal,
      `Another program has its port, ${port}.`,
      'Stop that program, or add --set port=NUMBER.',
    );
}

/** True if the outcome says something of the cluster itself, and not of a copy or of --set. */
export function triesOwnSettings({ request }: Journal): boolean {
  return !request.copy && !request.settings;
}

/** Throws if the server would not start, and changes nothing. Gives a warning if it could not find out. */
export async function rehearseStart(context: Context, journal: Journal, backup: OpenBackup): Promise<string[]> {
  // Its repository may not be trusted, and a trial loads the libraries that the settings name.
  if (journal.request.copy?.noStart) return [];
  if (!journal.request.copy) await requirePlaces(context, journal);
  let folder: string | undefined;
  let trial: Trial | null;
  try {
    folder = await mkdtemp(join(tmpdir(), 'pgtide-rehearsal-')).catch(() => mkdtemp('/tmp/pgtide-rehearsal-'));
    trial = await startIn(context, journal, backup, folder);
  } catch (error) {
    if (!hasCode(error, 'ENOSPC', 'EROFS', 'EACCES', 'EDQUOT')) throw error;
    return [`The start of the recovered server could not be rehearsed: ${messageOf(error)}`];
  } finally {
    if (folder) await rm(folder, { recursive: true, force: true });
  }
  if (!trial) return ['The start of the recovered server could not be rehearsed: PostgreSQL gave no answer.'];
  const { refusal, log } = trial;
  const lost =
    journal.request.copy || journal.request.member ? null : await describeLostVariables(journal.pgdata, journal.launch);
  if (refusal !== null) {
    const said = redactLog(refusal.replaceAll(`${folder}/`, '').split('\n'));
    throw wouldNotStart(journal, `PostgreSQL said:\n${said}${lost ? `\n${lost}` : ''}`);
  }
  const lacking = journal.needs?.resourceManagers.find((id) => !log.includes(`with ID ${id}\n`));
  if (lacking === undefined) {
    if (triesOwnSettings(journal)) await forgetFailedRehearsal(journal.pgdata);
    return lost ? [lost] : [];
  }
  throw wouldNotStart(
    journal,
    `The WAL has records of an extension (resource manager ${lacking}) that its settings do not load.`,
    'Add that extension with --set shared_preload_libraries=LIST. "SELECT * FROM pg_get_wal_resource_managers()" on the source names it.',
  );
}
