// A member's journal says what was done to that member. What the group has decided is in Patroni's dynamic configuration,
// so that it is known on a member that is new, and not taken from one that was away.
import type { Context } from '../../cluster/context';
import { type DynamicConfig, Patroni } from '../../patroni/patroni';
import type { Share } from '../request';
import { groupId } from './ids';

/** `begun` comes before a recovery, a rollback or an accept first changes a member. */
export type Milestone = 'begun' | 'undone' | 'accepted';

export async function recordMilestone(
  { cluster }: Context,
  { id, member, milestone }: Share & { milestone: Milestone },
): Promise<void> {
  const patroni = new Patroni(cluster);
  const { recovery: last, missed: before = {} } = (await patroni.group()).config.pgtide ?? {};
  const latest = (name: string): unknown => [groupId(id), last?.id ?? '', before[name] ?? ''].sort().at(-1);
  const missed = Object.fromEntries(member.without.map((name) => [name, latest(name)]));
  const recovery = milestone === 'accepted' ? null : { id: groupId(id), isUndone: milestone === 'undone' };
  await patroni.change({ pgtide: { recovery, missed } });
}

/** True if the group has gone on without this member since that recovery began. Pure. */
export function wasMissed({ pgtide }: DynamicConfig, member: string, id: string): boolean {
  return groupId(id) <= (pgtide?.missed?.[member] ?? '');
}

/** The recovery that `accept` and `rollback` mean. One that was ended before it stopped a server has only its pause. Pure. */
export function lastGroupRecovery({ pgtide }: DynamicConfig): string | undefined {
  return [pgtide?.recovery?.id, pgtide?.pausedFor?.split(' ').at(-1)].filter(Boolean).sort().at(-1);
}
