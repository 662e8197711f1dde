import { ApplicationFailure } from '@temporalio/workflow';
import type { Decision } from '../owner/steps';
import type { Rollback } from '../restore/in-place/rollback';
import {
  abandon,
  freeFirst,
  othersThan,
  patronisLeader,
  pause,
  record,
  refusal,
  regroup,
  withGroup,
} from './group-steps';
import { furthest, type GroupRequest, type Member, onEach, requireMembers, survey } from './members';
import { announce, type RecoveryResult, reportFailure, reportRollback } from './recovery-course';
import { finish } from './recovery-steps';
import { causeOf, giveUp } from './steps';

/** Keeps the last recovery: finishes it if it is held or its replicas are not back, and frees the old data of every member. */
export async function acceptGroupRecovery(input: GroupRequest<Decision>): Promise<RecoveryResult> {
  const cluster = requireMembers(input);
  const members = await survey(input).catch(giveUp);
  const phases = members.flatMap(({ share }) => share?.phase ?? []);
  const isPaused = members.some((member) => member.isPaused);
  if (phases.includes('undoing') || (phases.includes('undone') && isPaused))
    throw refusal(
      'A rollback of the group was interrupted, so the old data stays.',
      'Finish it with "pgtide rollback".',
    );
  const recovered = members.find(({ share }) => share?.leads);
  const leader = patronisLeader(members) ?? recovered;
  let state = recovered?.share?.state ?? null;
  const phase = state?.phase ?? 'open';
  if (!['held', 'recovered', 'checked', 'open', 'undone'].includes(phase) || (!leader && isPaused)) {
    const hint = 'Finish it by running the restore again, or undo it with "pgtide rollback".';
    throw refusal('The recovery of the group has not finished, so the old data stays.', hint);
  }
  const restored = members.filter(({ share }) => share && !share.leads && !['open', 'undone'].includes(share.phase));
  if (leader && phase !== 'undone' && (isPaused || restored.length > 0)) {
    try {
      await record(members, 'begun');
      // Someone may have resumed it while the recovery held.
      if (phase !== 'open') await pause(members);
      if (recovered && phase === 'held') state = await finish(recovered.step, recovered.signed);
      else if (recovered && phase !== 'open') state = await recovered.step('Let users in').letUsersIn(recovered.signed);
      const notes = await regroup(leader, othersThan(leader, members), restored);
      state &&= await announce(cluster, withGroup(state, leader, members, notes));
    } catch (error) {
      throw await reportFailure({ cluster, abandon: (summary) => abandon(input, summary, true) }, error);
    }
    // This accept has mended a failure, so the old data stays until a second one.
    if (state && phase !== 'held') return { outcome: 'recovered', state };
  }
  // From here on a rollback would find only a part of the old data, so it is ruled out first.
  await record(members, 'accepted').catch(giveUp);
  const freed = await onEach(members, async ({ name, step, signed }) => {
    const { freedBytes, removed } = await step('Free the old data').freeMember(signed);
    return { freedBytes, removed: removed.map((folder) => `${name}:${folder}`) };
  }).catch(giveUp);
  const freedBytes = freed.reduce((sum, member) => sum + member.freedBytes, 0);
  return { outcome: 'accepted', state, freedBytes, removed: freed.flatMap(({ removed }) => removed) };
}

/** The member whose old data had come furthest, which is the old leader if that is there. A choice that was made stands. */
export function chooseOldLeader(members: Member<Decision>[]): Member<Decision> {
  const sharing = members.filter(({ share }) => share);
  const able = sharing.filter(({ share }) => !share?.obstacle);
  if (able.length > 0)
    return (
      able.find(({ share }) => share?.leadsRollback) ?? furthest(freeFirst(able), ({ share }) => share?.oldPosition)
    );
  const { name, share } = sharing.find(({ share }) => share?.leads) ?? sharing[0] ?? {};
  throw share
    ? refusal(`Member ${name}: ${share.obstacle}`)
    : refusal('No member has this recovery to roll back.', 'To go to another moment, use "pgtide restore".');
}

async function rollBackAll(input: GroupRequest<Decision>): Promise<Rollback> {
  const members = await survey(input);
  const leader = chooseOldLeader(members);
  const replicas = othersThan(leader, members);
  const putBack = ({ step, signed }: Member<Decision>, leads: boolean): Promise<Rollback> =>
    step('Put the old data back').rollBackMember(signed, leads);
  const { id, pgdata } = leader.share!.state;
  if (members.every(({ share, isPaused }) => !isPaused && (share?.phase ?? 'undone') === 'undone')) {
    return { id, pgdata, started: true, keptAt: [], notes: [`Recovery ${id} had been rolled back already.`] };
  }
  if (patronisLeader(members) && members.every(({ share }) => (share?.phase ?? 'planned') === 'planned')) {
    await abandon(input, 'Call the recovery off', false);
    return { id, pgdata, started: true, keptAt: [], notes: ['The recovery had not stopped any server.'] };
  }
  const now = await pause(members);
  try {
    await record(members, 'begun');
    const halt = ({ name, step, signed }: Member<Decision>): Promise<void> =>
      step('Fence and stop the server').haltMember(signed, name === leader.name);
    // The present leader goes first, so that its last WAL is in the repository before the old data picks a timeline.
    for (const group of [members.filter(({ name }) => name === now), members.filter(({ name }) => name !== now)])
      await onEach(group, halt);
    const rollback = await putBack(leader, true);
    const others = await onEach(
      replicas.filter(({ share }) => share && !share.obstacle),
      async (replica) => (await putBack(replica, false)).keptAt.map((folder) => `${replica.name}:${folder}`),
    );
    const notes = await regroup(leader, replicas, []);
    await record(members, 'undone');
    if (leader.share?.oldPosition?.isPrimary === false) {
      notes.push(
        `The old data of ${leader.name} is a replica's. It lacks any commit that had not reached it when it was stopped.`,
      );
    }
    const keptAt = [...rollback.keptAt.map((folder) => `${leader.name}:${folder}`), ...others.flat()];
    return withGroup({ ...rollback, keptAt }, leader, members, notes);
  } catch (error) {
    const { code, message } = causeOf(error);
    const standing = 'Do not resume a paused Patroni by hand. "pgtide rollback" goes on from here.';
    throw ApplicationFailure.nonRetryable(`${message}\n${standing}`, code);
  }
}

/** Puts the old data of every member back, during or after a recovery. */
export function rollbackGroupRecovery(input: GroupRequest<Decision>): Promise<RecoveryResult> {
  return reportRollback(requireMembers(input), () => rollBackAll(input));
}
