import { refused } from '../../errors';
import type { Group } from '../../patroni/patroni';
import { listSome } from '../../text/format';
import type { Membership } from '../request';

/** In these, Patroni goes on writing to the data directory even when it is paused. */
const AT_WORK = /creating replica|initializing|bootstrap/;

/** Throws unless the request accounts for every member that Patroni knows. Pure. */
export function requireWholeGroup({ self, names, listed, config }: Group, { name, group, without }: Membership): void {
  const again = 'Run the command again.';
  if (self !== name) {
    const hint = 'Give each member a "host" of its own in its configuration, and restart "pgtide serve" on each.';
    throw refused(`The request for member ${name} has reached member ${self}.`, hint);
  }
  if (config.standby_cluster)
    throw refused('This is a standby cluster, which only follows another.', 'Recover that one, or a copy with --to.');
  const strangers = names.filter((other) => !group.includes(other) && !without.includes(other));
  if (strangers.length > 0) throw refused(`${listSome(strangers)} has joined the group just now.`, again);
  const alive = listed.find((member) => without.includes(member.name));
  if (alive) {
    const hint = `If its host is down, that ends within Patroni's ttl, usually 30 seconds. If it is up, take it along.`;
    throw refused(`Patroni still lists ${alive.name}, so it cannot be left out.`, hint);
  }
  const busy = listed.find(({ state }) => AT_WORK.test(state));
  if (busy) throw refused(`Patroni on ${busy.name} is in the state "${busy.state}".`, 'Wait until that has ended.');
}
