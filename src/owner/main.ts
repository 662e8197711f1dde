// The process that does a cluster's work. It loads all of its code, and then becomes the data directory's owner.
import { mkdir } from 'node:fs/promises';
import { userInfo } from 'node:os';
import { version } from '../../package.json';
import { openProgramFiles } from '../archive/agent/install';
import { type Context, ownFolder } from '../cluster/context';
import { variablesOf } from '../config/secrets';
import { type ErrorData, fromErrorData, hasCode, messageOf, PgtideError, toErrorData } from '../errors';
import { configureEnvironment } from '../postgres/environment';
import { openStorage } from '../repository/storage/open';
import { loadZstd } from '../repository/zstd';
import { Pool } from '../system/pool';
import { ownUserName } from '../system/user';
import { operations } from './operations';
import type { Account, FromOwner, ToOwner } from './protocol';

const PROGRESS_EVERY_MS = 100;

const running = new Map<number, AbortController>();
const servicing = new Map<number, (error?: ErrorData) => void>();
let started: Promise<Pick<Context, 'cluster' | 'pool'>> | undefined;

function send(message: FromOwner, then?: () => void): void {
  process.send?.(message, undefined, undefined, () => then?.());
}

function become({ uid, gid }: Account): void {
  const ids = process as typeof process & { initgroups: (user: number, group: number) => void };
  try {
    ids.initgroups(uid, gid);
  } catch {
    process.setgroups?.([gid]); // The id has no name.
  }
  process.setgid?.(gid);
  process.setuid?.(uid);
  const name = ownUserName();
  Object.assign(process.env, { HOME: name ? userInfo().homedir : '/', USER: name ?? '', LOGNAME: name ?? '' });
}

async function start(message: Extract<ToOwner, { type: 'start' }>): Promise<Pick<Context, 'cluster' | 'pool'>> {
  const { release, cluster, account } = message;
  // A parent that has run since before an upgrade asks for other operations, and reads their results differently.
  if (release !== version)
    throw new PgtideError('unavailable', 'pgtide has been upgraded under a running worker.', 'Restart "pgtide serve".');
  configureEnvironment(variablesOf(cluster));
  loadZstd();
  const pool = new Pool(cluster.threads);
  openProgramFiles();
  for (const repository of [cluster.repository, cluster.mirror?.repository]) {
    if (repository) openStorage(repository, cluster.name);
  }
  if (account) {
    await pool.ready;
    become(account);
  }
  if (cluster.remote) await mkdir(ownFolder(cluster.remote.folder), { recursive: true, mode: 0o700 });
  return { cluster, pool };
}

/** Sorts out the errors that no engine has classified, so that those a retry cannot mend fail at once. */
function classify(error: unknown): ErrorData {
  if (hasCode(error, 'EACCES', 'EPERM', 'EROFS', 'ENOTDIR')) {
    const hint = `pgtide does this work as the user ${ownUserName() ?? process.getuid?.()}, who must be able to reach and use that path.`;
    return { code: 'refused', message: messageOf(error), hint };
  }
  if (hasCode(error, 'ENOSPC', 'EDQUOT'))
    return { code: 'failed', message: messageOf(error), hint: 'Free some space on that disk.' };
  if (error instanceof TypeError || error instanceof ReferenceError) {
    return { code: 'failed', message: `pgtide has a bug: ${error.stack}`, hint: 'Please report it.' };
  }
  return toErrorData(error);
}

async function call({ id, name, input }: Extract<ToOwner, { type: 'call' }>): Promise<void> {
  const abort = new AbortController();
  running.set(id, abort);
  let last = { at: 0, doing: '' };
  const progress: Context['job']['progress'] = (report) => {
    if (report.doing === last.doing && Date.now() - last.at < PROGRESS_EVERY_MS) return;
    last = { at: Date.now(), doing: report.doing };
    send({ type: 'progress', id, progress: report });
  };
  const service: Context['service'] = (action) =>
    new Promise((resolve, reject) => {
      servicing.set(id, (error) => (error ? reject(fromErrorData(error)) : resolve()));
      send({ type: 'service', id, action });
    });
  const base = await started?.catch((error: unknown) => void send({ type: 'error', id, error: classify(error) }));
  try {
    if (!base) return;
    const operation = (operations as Record<string, unknown>)[name] as (context: Context, input: unknown) => unknown;
    send({
      type: 'result',
      id,
      output: await operation({ ...base, job: { signal: abort.signal, progress }, service }, input),
    });
  } catch (error) {
    // A thread cannot be started again once root is given up, but a new process can.
    send({ type: 'error', id, error: classify(error) }, () => base?.pool.broken && process.exit(1));
  } finally {
    running.delete(id);
    servicing.delete(id);
  }
}

process.on('message', (message: ToOwner) => {
  if (message.type === 'start') (started = start(message)).catch(() => undefined);
  else if (message.type === 'call') void call(message);
  else if (message.type === 'abort') running.get(message.id)?.abort();
  else servicing.get(message.id)?.(message.error);
});
// It must not work on unseen after its parent has died. Every step is safe to kill.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
// A signal to the whole group is for the parent to act on.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => undefined);
process.title = 'pgtide owner';
