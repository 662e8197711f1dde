// What `restore`, `accept` and `rollback` do otherwise on a member of a Patroni group.
import { type Command, Option } from 'commander';
import { PgtideError, refused } from '../errors';
import { fingerprintOfKey, newRequestId, type Signed } from '../owner/signed-request';
import type { DynamicConfig } from '../patroni/patroni';
import { memberId } from '../restore/group/ids';
import { requireWholeGroup } from '../restore/group/whole-group';
import type { Membership } from '../restore/request';
import { listSome, shellQuote } from '../text/format';
import type { Invocation } from './invocation';
import { repeated } from './options';
import type { Temporal } from './temporal';

export interface Roster {
  /** Stands in the id of the group's workflows where a host's name would, so that only one runs at a time. */
  name: string;
  self: string;
  leader: string | null;
  config: DynamicConfig;
  /** The task queue of each member that takes part, this one first. */
  queues: Map<string, string>;
  /** And of those that are left out, if they have one. */
  without: Map<string, string | undefined>;
}

export function withoutFlag(): ReturnType<Command['createOption']> {
  const help = 'under Patroni: leave out a member whose host is gone; may be repeated';
  return new Option('--without <member>', help).argParser(repeated);
}

/** Null unless the cluster is a member of a group. Refuses a group that pgtide cannot reach all of. */
export async function rosterOf(invocation: Invocation<{ without?: string[] }>): Promise<Roster | null> {
  const { without = [] } = invocation.flags;
  if ((await invocation.isRemote()) || !(await invocation.cluster()).patroni) {
    if (without.length === 0) return null;
    throw new PgtideError('usage', '--without is for a member of a Patroni group, and this cluster is none.');
  }
  const found = await invocation.ask('describeGroup', null);
  const { self, leader, names, config } = found;
  const { group, members = {} } = config.pgtide ?? {};
  const unknown = without.find((name) => name === self || !names.includes(name));
  if (unknown !== undefined) {
    const others = listSome(names.filter((name) => name !== self));
    throw new PgtideError(
      'usage',
      `--without takes the name of another member, and ${unknown} is none.`,
      `They are: ${others}.`,
    );
  }
  const taking = [self, ...names.filter((name) => name !== self && !without.includes(name))];
  const lacking = taking.filter((name) => members[name] === undefined);
  if (group === undefined || lacking.length > 0) {
    throw refused(
      `pgtide is not set up on ${listSome(lacking)}, so it cannot make sure of the whole group.`,
      `Run "pgtide init --patroni FILE" and start "pgtide serve" there. Or stop Patroni and PostgreSQL there, and empty the data directory.`,
    );
  }
  requireWholeGroup(found, { name: self, group: taking, without });
  return {
    name: group,
    self,
    leader,
    config,
    queues: new Map(taking.map((name) => [name, members[name]!])),
    without: new Map(without.map((name) => [name, members[name]])),
  };
}

/** Says early what the workflow would find: a member that this host's Temporal server or signing key does not reach. */
export async function requireReachable(invocation: Invocation, temporal: Temporal, roster: Roster): Promise<void> {
  const config = await invocation.config();
  const { keys = {} } = roster.config.pgtide ?? {};
  const others = [...roster.queues].filter(([name]) => name !== roster.self);
  const answers = await Promise.all(others.map(([, queue]) => temporal.hasWorker(queue)));
  const silent = others.filter((_, index) => !answers[index]).map(([name]) => name);
  if (silent.length > 0) {
    throw refused(
      `pgtide cannot make sure of ${listSome(silent)}, since no "pgtide serve" answers there.`,
      config.temporal.address
        ? `Start it there, with the same Temporal server. If a host is gone, and cannot come back by itself, add: ${silent.map((name) => `--without ${shellQuote(name)}`).join(' ')}`
        : 'This member uses the embedded Temporal server, which no other host can reach. Give all members one of your own, as docs/guides/run-your-own-temporal.md says.',
    );
  }
  const own = await fingerprintOfKey(config);
  const strange = others.map(([name]) => name).filter((name) => (keys[name] ?? own) !== own);
  if (strange.length === 0) return;
  throw refused(
    `The signing key of ${listSome(strange)} is not that of ${roster.self}.`,
    'Give every member the same "signingKeyFile", and restart "pgtide serve" on each.',
  );
}

export function membershipOf({ queues, without }: Roster, name: string): Membership {
  return { name, group: [...queues.keys()], without: [...without.keys()] };
}

/** `requestOf` is given a member's name. */
export async function signForGroup<Request>(
  temporal: Temporal,
  roster: Roster,
  action: string,
  requestOf: (name: string) => Request,
): Promise<{ id: string; members: Signed<Request & { member: Membership }>[] }> {
  const id = newRequestId();
  const members = [...roster.queues].map(([name, queue]) =>
    temporal.signFor(name === roster.self ? temporal.queue : queue, memberId(id, name), action, {
      ...requestOf(name),
      member: membershipOf(roster, name),
    }),
  );
  return { id, members: await Promise.all(members) };
}
