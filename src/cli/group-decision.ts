// `accept` and `rollback` on a member of a Patroni group.
import { PgtideError, refused } from '../errors';
import { groupId, isMemberId, memberId } from '../restore/group/ids';
import { lastGroupRecovery } from '../restore/group/record';
import type { Action, RecoveryResult } from '../workflows/recovery-course';
import { requireReachable, type Roster, signForGroup } from './group';
import type { Invocation } from './invocation';
import type { Running, Temporal } from './temporal';
import { confirm, say } from './terminal';

export interface DecisionFlags {
  recovery?: string;
  yes?: boolean;
  without?: string[];
}

export function summaryOf(decision: Action, cluster: string): string {
  return `${decision === 'accept' ? 'Acceptance' : 'Rollback'} of the last recovery of ${cluster}`;
}

/** Only the member that was recovered as the leader can tell what has been committed since. */
async function approveRollback(
  invocation: Invocation<DecisionFlags>,
  { self, leader, config }: Roster,
  id: string,
): Promise<void> {
  const { recovery } = config.pgtide ?? {};
  if (leader === null || (recovery?.id === groupId(id) && recovery.isUndone)) return;
  const newer = await invocation.ask('describeNewerCommits', { id: memberId(id, self) }).catch(() => null);
  say(`Warning: ${newer ?? 'A rollback takes all that has been committed since the recovery out of the database.'}`);
  if (!invocation.flags.yes && process.stdin.isTTY) await confirm('Stop every member, and put their old data back?');
}

/** The group's open run, if a worker can carry it on. One on a host that is left out is ended: the journals know the rest. */
async function openGroupRun(temporal: Temporal, roster: Roster): Promise<Running | null> {
  const open = await temporal.running('restore');
  if (!open || open.queue === temporal.queue) return open;
  if ([...roster.without.values()].includes(open.queue)) {
    await temporal.callOff(open, 'Its host was left out with --without.');
    return null;
  }
  if (await temporal.hasWorker(open.queue)) return open;
  const [name = 'another member'] = [...roster.queues].find(([, queue]) => queue === open.queue) ?? [];
  const hint = `Start "pgtide serve" there. If that host is gone, add --without ${name}.`;
  throw new PgtideError('busy', `The recovery was begun on ${name}, and no pgtide runs there.`, hint);
}

/** Null if the group has no recovery, so that only one from before it was set up can be meant. */
export async function decideForGroup(
  decision: Action,
  invocation: Invocation<DecisionFlags>,
  temporal: Temporal,
  roster: Roster,
): Promise<{ result: RecoveryResult | null } | null> {
  temporal.group = roster.name;
  const open = await openGroupRun(temporal, roster);
  const signed = (id: string): Promise<unknown> =>
    signForGroup(temporal, roster, decision, (name) => ({ recovery: memberId(id, name) }));
  const { recovery } = invocation.flags;
  if (open?.type === 'groupRecovery')
    return { result: await temporal.update(open, decision, await signed(recovery ?? String(open.memo.request))) };
  const last = lastGroupRecovery(roster.config);
  if (decision === 'rollback' && !open && last === undefined) {
    const message = `The group of cluster ${temporal.cluster} has no recovery to roll back.`;
    throw refused(message, 'One that was accepted is final. To go to another moment, use "pgtide restore".');
  }
  // A member that was away when the group accepted still has something to free.
  const id = recovery ?? last ?? (await invocation.ask('pendingRecovery', { decision }))?.id ?? '';
  if (!open && last === undefined && !isMemberId(id)) return null;
  const result = await temporal.run<RecoveryResult>({
    job: 'restore',
    type: `${decision}GroupRecovery`,
    summary: summaryOf(decision, temporal.cluster),
    asked: decision,
    async input() {
      await requireReachable(invocation, temporal, roster);
      if (decision === 'rollback') await approveRollback(invocation, roster, id);
      return signed(id);
    },
  });
  return { result };
}
