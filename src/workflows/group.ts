// The recovery of a Patroni group. No member may lead with a history that the group has left, so in both directions the
// order is the same: pause Patroni, fence every member, open the leader, give the replicas its history, resume.
import type { Decision, Recovery } from '../owner/steps';
import { acceptGroupRecovery, chooseOldLeader, rollbackGroupRecovery } from './group-decisions';
import {
  abandon,
  freeFirst,
  othersThan,
  type Part,
  patronisLeader,
  pause,
  record,
  refusal,
  regroup,
  withGroup,
} from './group-steps';
import { furthest, type GroupRequest, onEach, requireMembers, survey } from './members';
import { type RecoveryResult, steer } from './recovery-course';
import { configure, prepare, replay, restoreFiles } from './recovery-steps';
import { FEW_RETRIES } from './steps';

function requireFreeToLead({ name, cascades }: Part): void {
  if (!cascades) return;
  throw refusal(
    `Member ${name} is to lead, but its tag replicatefrom would have Patroni restart it as a replica meanwhile.`,
    "Take that tag out of its Patroni's file, reload Patroni, and run the command again.",
  );
}

/** Recovers the leader, and makes every other member its replica. Without a leader, the one that has come furthest is taken. */
export function groupRecovery(input: GroupRequest<Recovery>): Promise<RecoveryResult> {
  const cluster = requireMembers(input);
  let hasBegun = false;
  return steer<GroupRequest<Decision>>({
    cluster,
    takesDecisions: true,
    async recover(planned) {
      const members = await survey(input);
      const before = patronisLeader(members);
      const leader =
        before ?? members.find(({ share }) => share?.leads) ?? furthest(freeFirst(members), ({ position }) => position);
      requireFreeToLead(leader);
      const replicas = othersThan(leader, members);
      const { plan } = await leader.step('Plan, and prove the target', FEW_RETRIES).planRecovery(leader.signed);
      await onEach(replicas, ({ step, signed }) => step('Plan the replica', FEW_RETRIES).planRecovery(signed, plan));
      await onEach(members, ({ step, signed }) => prepare(step, signed));
      const now = await pause(members);
      if (now !== null && now !== leader.name)
        throw refusal(`${now} has become the leader just now.`, 'Run the command again.');
      planned();
      hasBegun = true;
      await record(members, 'begun');
      // The leader goes first, so that the replicas receive all of its WAL.
      await leader.step('Fence and stop the leader').stopServer(leader.signed);
      await onEach(replicas, ({ step, signed }) => step('Fence and stop the replica').stopServer(signed));
      await onEach(members, ({ step, signed }) => restoreFiles(step, signed, plan));
      await configure(leader.step, leader.signed, plan);
      const state = await replay(leader.step, leader.signed);
      return withGroup(state, leader, members, state.phase === 'held' ? [] : await regroup(leader, replicas, replicas));
    },
    async check(given, action) {
      requireMembers(given);
      const members = await survey(given);
      if (action === 'rollback' && hasBegun) chooseOldLeader(members);
      const isOurs = ({ request }: Decision): boolean => input.members.some(({ id }) => id === request.recovery);
      return given.members.every((signed) => signed.action === action && isOurs(signed));
    },
    abandon: (summary) => abandon(input, summary, hasBegun),
    accept: acceptGroupRecovery,
    rollback: rollbackGroupRecovery,
  });
}
