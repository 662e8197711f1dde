import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { link, readlink, rm, stat, symlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { type Binding, requireBound } from '../config/binding';
import { selectCluster } from '../config/load';
import type { Config } from '../config/types';
import { readUserFile } from '../config/user-file';
import { hasCode, messageOf, PgtideError } from '../errors';
import { namesIn, temporaryName, unlessAbsent, writeDurably } from '../system/files';
import { ownLikeParent, stateFolder } from '../system/state-folder';

/** A request to replace, delete or copy out data. Reaching Temporal is not enough to make one. */
export interface Signed<Request> {
  /** Unique, and it begins with the time of signing. */
  id: string;
  action: string;
  /** The task queue of the host that it is meant for. */
  queue: string;
  cluster: string;
  request: Request & { binding?: Binding };
  signature: string;
}

/** How long a request may wait before a worker first acts on it. */
const FRESH_FOR_MS = 15 * 60_000;
/** Longer than any run lasts. A request whose claim is gone is refused for its age. */
const CLAIM_KEPT_MS = 365 * 86_400_000;
const SHORTEST_KEY = 32;

function refused(why: string, hint: string): PgtideError {
  return new PgtideError('refused', `The worker will not act on this request: ${why}.`, hint);
}

function unlessTaken(error: unknown): void {
  if (!hasCode(error, 'EEXIST')) throw error;
}

/** Of two processes that make the key at once, one wins, and both read that one. */
async function createKey(path: string): Promise<void> {
  await stateFolder(dirname(path));
  const temporary = temporaryName(path);
  await writeDurably(temporary, `${randomBytes(32).toString('hex')}\n`);
  await ownLikeParent(temporary);
  await link(temporary, path).catch(unlessTaken);
  await rm(temporary);
}

async function readKey({ signingKeyFile: path }: Config): Promise<string> {
  let key: string;
  let mode: number;
  try {
    if (!(await unlessAbsent(stat(path)))) await createKey(path);
    key = readUserFile(path, { what: 'the key' }).toString('latin1');
    ({ mode } = await stat(path));
  } catch (error) {
    throw new PgtideError(
      'refused',
      `The signing key cannot be used. ${messageOf(error)}`,
      'Run this as the user who runs pgtide.',
    );
  }
  if ((mode & 0o077) !== 0)
    throw new PgtideError('refused', `Other users may use the signing key ${path}.`, `Run: chmod 600 ${path}`);
  if (key.trim().length >= SHORTEST_KEY) return key.trim();
  throw new PgtideError(
    'config',
    `The signing key in ${path} is shorter than ${SHORTEST_KEY} characters.`,
    'Delete it to get a new one.',
  );
}

/** JSON with its members sorted, since their order may change on the way. */
function canonical(value: unknown): string {
  return JSON.stringify(value, (_, member: unknown) =>
    member && typeof member === 'object' && !Array.isArray(member)
      ? Object.fromEntries(Object.entries(member).sort(([a], [b]) => (a < b ? -1 : 1)))
      : member,
  );
}

function signatureOf(key: string, { id, action, queue, cluster, request }: Omit<Signed<unknown>, 'signature'>): string {
  return createHmac('sha256', key)
    .update(canonical([id, action, queue, cluster, request]))
    .digest('hex');
}

/** The same for hosts that have the same key, which cannot be had from it. */
export async function fingerprintOfKey(config: Config): Promise<string> {
  return createHmac('sha256', await readKey(config))
    .update('fingerprint')
    .digest('hex')
    .slice(0, 8);
}

export function newRequestId(at = new Date()): string {
  return `${at.toISOString().replace(/[-:]|\.\d+/g, '')}-${randomBytes(4).toString('hex')}`;
}

export async function sign<Request>(
  config: Config,
  fields: Omit<Signed<Request>, 'signature'>,
): Promise<Signed<Request>> {
  return { ...fields, signature: signatureOf(await readKey(config), fields) };
}

function signedAt(id: string): number {
  return Date.parse(id.replace(/^(....)(..)(..)T(..)(..)(..)Z.*/, '$1-$2-$3T$4:$5:$6Z'));
}

async function pruneClaims(folder: string): Promise<void> {
  for (const id of await namesIn(folder)) {
    if (Date.now() - signedAt(id) > CLAIM_KEPT_MS) await rm(join(folder, id), { force: true });
  }
}

/** The first workflow run to use a request owns it for good; no other can use it again. */
export async function authorize(
  config: Config,
  signed: Signed<unknown>,
  expected: { actions: string[]; queue: string; runId: string },
): Promise<void> {
  // First, since the other configuration may also have another key, and this says why.
  const binding = signed?.request?.binding;
  if (binding) requireBound(selectCluster(config, signed.cluster), binding);
  const given = Buffer.from(String((signed as Partial<Signed<unknown>> | undefined)?.signature));
  const wanted = Buffer.from(signed ? signatureOf(await readKey(config), signed) : '');
  if (given.length !== wanted.length || !timingSafeEqual(given, wanted)) {
    const hint = `Start it with the pgtide command, as a user who can read ${config.signingKeyFile}. Hosts that share a Temporal server all need the same key.`;
    throw refused("it is not signed with this host's key", hint);
  }
  if (!expected.actions.includes(signed.action) || signed.queue !== expected.queue) {
    throw refused('it was signed for another action or host', 'Run the command again.');
  }
  const claim = join(await stateFolder(config.state, 'requests'), signed.id);
  if (Math.abs(Date.now() - signedAt(signed.id)) <= FRESH_FOR_MS) {
    // A link is made whole in one step, and only once.
    await symlink(expected.runId, claim).then(() => pruneClaims(dirname(claim)), unlessTaken);
  }
  const owner = await unlessAbsent(readlink(claim));
  if (owner === null) throw refused('it is too old', "Run the command again, and check that the hosts' clocks agree.");
  if (owner !== expected.runId) throw refused('it has been used before', 'Run the command again.');
}
