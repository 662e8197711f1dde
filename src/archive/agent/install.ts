import { fstatSync } from 'node:fs';
import { chmod, lstat, mkdir, readFile, readlink, rename, rm, symlink, utimes } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { storeOf } from '../../config/stores';
import { hasCode, messageOf, PgtideError } from '../../errors';
import { encodeRecord } from '../../repository/store';
import { namesIn, syncPath, TEMPORARY, temporaryName, unlessAbsent, writeDurably } from '../../system/files';
import { isProgram } from '../../system/programs';
import { run } from '../../system/run';
import { AGENT_FOLDER, SETTINGS, spoolOf } from './layout';
import { contentOf, descriptorOf, openProgramFiles, type ProgramFile } from './program-files';
import { fetchScript, pushScript } from './scripts';
import { type AgentSettings, settingsId } from './settings';
import { clearSpool } from './status';

export {
  ARCHIVE_COMMAND,
  ENTER_DATA_DIRECTORY,
  fetchCommand,
  PUSH_CALL,
  REPLICA_RESTORE_COMMAND,
  RESTORE_COMMAND,
} from './scripts';
export { readAgentSettings } from './settings';
export { lastFetched, lastPushError } from './status';
export { AGENT_FOLDER, type AgentSettings, clearSpool, openProgramFiles };

const NODE_COPY = `${AGENT_FOLDER}/node`;
const ABANDONED_MS = 600_000;

/**
 * Puts all that archiving needs into the data directory, as its owner. Each file is replaced in one step, and before
 * the files that refer to it, so PostgreSQL may go on calling the agent.
 */
export async function installAgent(pgdata: string, settings: AgentSettings): Promise<void> {
  const programFiles = openProgramFiles();
  const folder = resolve(pgdata, AGENT_FOLDER);
  await makeFolder(folder);
  const drivers = [settings.repository, settings.mirror].flatMap((one) => (one && storeOf(one.place)) ?? []);
  const node = (await isProgram(programFiles.node.path))
    ? programFiles.node.path
    : await copyNode(programFiles.node, resolve(pgdata, NODE_COPY));
  const options = { node, usesNetwork: drivers.length > 0, spool: spoolOf(settingsId(settings)) };
  // Without it, a package.json further up could make Node read the bundles as ES modules.
  await place(join(folder, 'package.json'), '{ "type": "commonjs" }\n');
  if (programFiles.zstd) await placeAddon(programFiles.zstd, join(folder, 'zstd.node'));
  for (const kind of drivers) await place(join(folder, `${kind}.js`), contentOf(programFiles.drivers[kind]));
  await place(join(folder, 'agent.js'), contentOf(programFiles.agent));
  // What a `Pool` starts its threads from.
  await place(join(folder, 'thread.js'), "require('./agent.js');\n");
  await place(join(folder, 'wal-push'), pushScript(options));
  await place(join(folder, 'wal-fetch'), fetchScript(options));
  if (await place(join(pgdata, SETTINGS), encodeRecord(settings))) await clearSpool(pgdata);
  if (node !== NODE_COPY) await rm(join(pgdata, NODE_COPY), { force: true });
  await removeAbandoned(folder);
}

async function makeFolder(folder: string): Promise<void> {
  try {
    await mkdir(folder, { mode: 0o700 });
    await syncPath(dirname(folder));
  } catch (error) {
    if (hasCode(error, 'EEXIST')) return;
    const hint = 'Check that the data directory exists, and run pgtide as its owner or as root.';
    throw new PgtideError('failed', `Could not install the WAL agent: ${messageOf(error)}`, hint);
  }
}

/** Writes the file unless it is as it should be. True if it wrote. */
async function place(path: string, content: string | Buffer, mode = 0o600): Promise<boolean> {
  const bytes = typeof content === 'string' ? Buffer.from(content) : content;
  const [status, present] = await Promise.all([unlessAbsent(lstat(path)), readFile(path).catch(() => null)]);
  if (status && present?.equals(bytes)) {
    if ((status.mode & 0o777) !== mode) await chmod(path, mode);
    return false;
  }
  await writeDurably(path, bytes, mode);
  return true;
}

/** An addon does not load from a `noexec` disk. There it is a link, and Node's own zstd steps in if that dangles. */
async function placeAddon(addon: ProgramFile, path: string): Promise<void> {
  const link = await readlink(path).catch(() => null);
  if (link === addon.path) return;
  const content = contentOf(addon);
  if (link === null && (await isProgram(path))) return void (await place(path, content, 0o700));
  const temporary = temporaryName(path);
  await writeDurably(temporary, content, 0o700);
  if (!(await isProgram(temporary))) {
    await rm(temporary);
    await symlink(addon.path, temporary);
  }
  await rename(temporary, path);
}

/** Gives the path that the scripts run the copy by. */
async function copyNode(node: ProgramFile, path: string): Promise<string> {
  const source = fstatSync(descriptorOf(node));
  const copy = await unlessAbsent(lstat(path));
  const current = copy?.size === source.size && Math.abs(copy.mtimeMs - source.mtimeMs) < 1000;
  if (current && (await isProgram(path))) return NODE_COPY;
  const temporary = temporaryName(path);
  await writeDurably(temporary, contentOf(node), 0o700);
  try {
    await run(temporary, ['--eval', ''], { env: {} });
  } catch (error) {
    await rm(temporary);
    throw new PgtideError(
      'failed',
      `The server's user cannot run ${node.path}, nor a copy of it in ${dirname(path)}. ${messageOf(error)}`,
      'Install Node where every user can run it, and run pgtide with that one.',
    );
  }
  await utimes(temporary, source.atime, source.mtime);
  await rename(temporary, path);
  return NODE_COPY;
}

/** Removes what a killed installation left. */
async function removeAbandoned(folder: string): Promise<void> {
  for (const name of (await namesIn(folder)).filter((name) => TEMPORARY.test(name))) {
    const status = await unlessAbsent(lstat(join(folder, name)));
    if (status?.isFile() && Date.now() - status.ctimeMs > ABANDONED_MS) await rm(join(folder, name), { force: true });
  }
}
