import { readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fetchCommand } from '../archive/agent/install';
import { usesNetwork } from '../archive/agent-settings';
import { awaitArchived } from '../archive/backlog';
import { switchSegment } from '../cluster/connect';
import type { Context } from '../cluster/context';
import type { LocalCluster } from '../cluster/open-store';
import { PgtideError } from '../errors';
import type { Connection } from '../postgres/connection';
import { bareEnvironment, environmentOf, storageVariables } from '../postgres/environment';
import { findPostmaster } from '../postgres/server';
import { unlessAbsent } from '../system/files';
import { attempt } from '../system/run';
import { unitOf } from './service-commands';

const TIMEOUT_MS = 15_000;

/** Only systemd gives a server the same variables again. One that was started by hand has those of somebody's shell. */
async function afterReboot(pgdata: string): Promise<{ env: NodeJS.ProcessEnv; lost: string[] }> {
  const pid = (await findPostmaster(pgdata))?.pid ?? 0;
  const own = environmentOf(pid);
  const env = { ...bareEnvironment(), ...((await unitOf(pid)) && own) };
  return { env, lost: Object.keys(storageVariables(own)).filter((name) => env[name] === undefined) };
}

/** PostgreSQL itself archives a segment. The very `restore_command` brings it back, with what is left after a reboot. */
export async function roundTrip(
  { cluster, job }: Context,
  live: LocalCluster,
  connection: Connection,
): Promise<string> {
  const { pgdata, walFolder, control } = live;
  await connection.value('txid_current()');
  const name = await switchSegment(connection, control.system);
  const original = await unlessAbsent(readFile(join(walFolder, name)));
  await awaitArchived(live, [name], TIMEOUT_MS, job);
  const copy = `${control.version.walFolder}/pgtide-check-${process.pid}`;
  const { env, lost } = await afterReboot(pgdata);
  try {
    const options = { cwd: pgdata, env: { ...env, PGTIDE_FETCH_RETRY_SECONDS: '0' }, signal: job.signal };
    const { code, stderr } = await attempt('/bin/sh', ['-c', fetchCommand(name, copy)], options);
    const fetched = code === 0 ? await unlessAbsent(readFile(join(pgdata, copy))) : null;
    // With a second repository, the agent may have had its help, and says so.
    if (fetched?.equals(original ?? fetched) && !stderr.includes('second repository'))
      return `segment ${name} was archived, and came back the same`;
    const said = stderr.trim().replace(/^pgtide: /, '');
    if (!usesNetwork(cluster) || lost.length === 0 || fetched)
      throw new PgtideError('failed', `Segment ${name} was archived, but did not come back the same. ${said}`);
    throw new PgtideError(
      'failed',
      `Archiving works now, but would stop at the next reboot, when the server no longer has ${lost.join(', ')}. Without them: ${said}`,
      'Put what the store needs under its own key or under "environment" in the configuration, and run "pgtide init" again.',
    );
  } finally {
    await rm(join(pgdata, copy), { force: true });
  }
}
