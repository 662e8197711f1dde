import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { type Command, InvalidArgumentError } from 'commander';
import { PgtideError } from '../errors';
import { formatLsn, parseLsn } from '../postgres/lsn';
import type { Goal } from '../restore/plan/types';
import { now, toIso } from '../text/moment';
import type { Target } from '../text/target';
import { STORE_FLAGS, type StoreFlagName, storeValues } from './store-flags';

export const DETACH_FLAG = ['--detach', 'leave the job to "pgtide serve", and return at once'] as const;
export const SYSTEM_FLAG = ['--system <id>', 'the database system, where the repository holds several'] as const;

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${least} to ${most}.`);
  };
}

/** `txid_current()` puts an epoch in the upper bits, which the WAL does not have. */
export function xid(text: string): number {
  if (!/^\d{1,20}$/.test(text)) throw new InvalidArgumentError('It must be a transaction id, such as 7421.');
  return Number(BigInt(text) & 0xffffffffn);
}

export function path(text: string): string {
  if (text === '' || /[\r\n]/.test(text)) throw new InvalidArgumentError('It must be a path, on one line.');
  // A shell leaves ~ alone after an equals sign, and between quotes.
  return resolve(text.replace(/^~(?=\/|$)/, () => homedir()));
}

function place(text: string): string {
  return /^[\w@.+-]+:/.test(text) ? text.replace(/^\w+:/, (scheme) => scheme.toLowerCase()) : path(text);
}

export interface TargetFlags {
  time?: string;
  xid?: number;
  before?: number;
  lsn?: string;
  name?: string;
  immediate?: boolean;
  exclusive?: boolean;
  timeline?: number;
  backup?: string;
}

const TARGETS = ['time', 'xid', 'before', 'lsn', 'name', 'immediate'] as const;

export function withTarget(command: Command): Command {
  return command
    .optionsGroup('Target (none means the latest moment):')
    .option('--time <time>', 'a time: "2026-03-01 14:05", ISO 8601, a log line, "10 minutes ago"')
    .option('--before <xid>', 'the last moment at which this transaction had done no harm', xid)
    .option('--xid <xid>', 'just after this transaction', xid)
    .option('--lsn <lsn>', 'a WAL position')
    .option('--name <mark>', 'a mark made with "pgtide mark"')
    .option('--immediate', 'the end of the backup')
    .option('--exclusive', 'stop just before the time, xid or LSN')
    .option('--timeline <number>', 'follow this timeline, not the one that was live', wholeNumber(1, 2 ** 32 - 1))
    .option('--backup <id>', 'start from this backup')
    .optionsGroup('Options:');
}

async function targetOf(flags: TargetFlags): Promise<Target> {
  const given = TARGETS.filter((name) => flags[name] !== undefined).map((name) => `--${name}`);
  if (given.length > 1) throw new PgtideError('usage', `${given.join(' and ')} are different targets.`, 'Give one.');
  const { exclusive } = flags;
  if (flags.time !== undefined) {
    const { parseTime } = await import('../text/parse-time');
    return { kind: 'time', time: toIso(parseTime(flags.time, { now: now() })), exclusive };
  }
  if (flags.xid !== undefined) return { kind: 'xid', xid: flags.xid, exclusive };
  if (flags.before !== undefined) return { kind: 'xid', xid: flags.before, exclusive: true };
  if (flags.lsn !== undefined) return { kind: 'lsn', lsn: formatLsn(parseLsn(flags.lsn)), exclusive };
  if (exclusive) throw new PgtideError('usage', '--exclusive goes with --time, --xid or --lsn.');
  if (flags.name !== undefined) return { kind: 'name', name: flags.name };
  return { kind: flags.immediate ? 'immediate' : 'latest' };
}

/** A time is resolved here, once, in this host's zone. */
export async function goalOf(flags: TargetFlags): Promise<Goal> {
  return { target: await targetOf(flags), timeline: flags.timeline, backup: flags.backup };
}

export const REPOSITORY_FLAGS = [
  'repository',
  ...(Object.keys(STORE_FLAGS) as StoreFlagName[]),
  'passphraseFile',
  'bin',
  'state',
  'user',
] as const;

export type RepositoryFlags = Partial<Record<(typeof REPOSITORY_FLAGS)[number], string>>;

/** What `init` writes into the configuration, and what stands in for one on a new machine. */
export function withRepository(command: Command, heading = 'Without a configuration, as on a new machine:'): Command {
  command
    .optionsGroup(heading)
    .option('--repository <place>', 'a folder, or a URL of s3://, azure://, gs:// or sftp://', place)
    .option('--passphrase-file <file>', 'the passphrase or key that encrypts the repository', path)
    .option('--bin <dir>', "the folder of PostgreSQL's programs", path)
    .option('--state <dir>', "the folder for embedded Temporal's database", path)
    .option('--user <name>', 'as root: the system user who runs PostgreSQL')
    .optionsGroup('How to reach the store:');
  for (const { usage, help } of Object.values(STORE_FLAGS))
    command.option(usage, help, usage.endsWith('<file>') ? path : String);
  return command.optionsGroup(heading);
}

/** For the commands that read a repository. */
export function withSource(command: Command): Command {
  return withRepository(command.option('--mirror', 'read the second repository').option(...SYSTEM_FLAG));
}

/** The flags as a cluster's keys in the configuration. */
export function clusterValues(flags: RepositoryFlags): Record<string, unknown> {
  const { repository, passphraseFile, bin, user } = flags;
  return { repository, ...storeValues(flags), passphrase: passphraseFile && { file: passphraseFile }, bin, user };
}

export function example(command: Command, ...lines: string[]): Command {
  return command.addHelpText(
    'after',
    `\nExample${lines.length > 1 ? 's' : ''}:\n${lines.map((line) => `  ${line}`).join('\n')}`,
  );
}

/** For a flag that may be given several times. */
export function repeated(name: string, names: string[] = []): string[] {
  return [...names, name];
}

/** Both sides may hold `=`, so the split is before the second absolute path, or else at the first `=`. */
export function addMapping(text: string, mappings: Record<string, string> = {}): Record<string, string> {
  const at = text.includes('=/') ? text.indexOf('=/') : text.indexOf('=');
  if (at < 1 || at === text.length - 1) throw new InvalidArgumentError('It must be OLD=NEW, two folders.');
  return { ...mappings, [resolve(text.slice(0, at))]: path(text.slice(at + 1)) };
}
