// The recovery of a Patroni group. No member may lead with a history that the group has left, so in both directions the
// order is the same: pause Patroni, fence every other member, open the leader, give the replicas its history, resume.
import { ApplicationFailure } from '@temporalio/workflow';
import type { Decision, Recovery } from '../owner/steps';
import type { Rollback } from '../restore/in-place/rollback';
import type { RecoveryState } from '../restore/state';
import { listSome } from '../text/format';
import {
  furthest,
  type GroupRequest,
  type Member,
  nameOf,
  on,
  onEach,
  PROMPT,
  requireMembers,
  survey,
} from './members';
import { announce, type RecoveryResult, reportFailure, reportRollback, steer } from './recovery-course';
import { configure, finish, prepare, replay, restoreFiles } from './recovery-steps';
import { causeOf, FEW_RETRIES, giveUp } from './steps';

type Part = Member<Recovery | Decision>;

function refusal(...lines: string[]): ApplicationFailure {
  return ApplicationFailure.nonRetryable(lines.join('\n'), 'refused');
}

function othersThan<Item>(leader: Item, members: Item[]): Item[] {
  return members.filter((member) => member !== leader);
}

function patronisLeader<Item extends Part>(members: Item[]): Item | undefined {
  return members.find(({ name, leader }) => name === leader);
}

function freeFirst<Item extends Part>(members: Item[]): Item[] {
  return [...members].sort((a, b) => Number(a.cascades) - Number(b.cascades));
}

function requireFreeToLead({ name, cascades }: Part): void {
  if (!cascades) return;
  throw refusal(
    `Member ${name} is to lead, but its tag replicatefrom would have Patroni restart it as a replica meanwhile.`,
    "Take that tag out of its Patroni's file, reload Patroni, and run the command again.",
  );
}

/** Gives the leader as Patroni has it once no member will act by itself. */
async function pause(members: Part[]): Promise<string | null> {
  const [first] = members as [Part];
  await first.step('Pause Patroni').pausePatroni(first.signed);
  const leaders = await onEach(members, ({ step, signed }) => step('Wait until Patroni is paused').awaitPause(signed));
  return leaders.at(-1) ?? null;
}

/** From an open leader until Patroni is in charge. `restored` are those whose files come from the backup. Gives notes. */
async function regroup(leader: Part, replicas: Part[], restored: Part[]): Promise<string[]> {
  const history = await leader.step('Take the leader lock').takeLead(leader.signed);
  const notes = await onEach(replicas, async (replica) => {
    const { step, signed } = replica;
    if (!restored.includes(replica)) return step('Lift the fence').releaseReplica(signed, history);
    await step("Point the replica at the leader's timeline").configureReplica(signed, history);
    return [];
  });
  await leader.step('Resume Patroni').resumePatroni(leader.signed);
  await onEach(replicas, (replica) => {
    const wait = restored.includes(replica) ? 'awaitRestoredReplica' : 'awaitStreaming';
    return replica.step('Wait until the replica streams')[wait](replica.signed, history);
  });
  const { without = [] } = leader.signed.request.member ?? {};
  const leftOut = `Before ${listSome(without)} returns, empty its data directory. It has another history than the group now.`;
  return [...notes.flat(), ...(without.length > 0 ? [leftOut] : [])];
}

function rolesOf(leader: Part, members: Part[]): RecoveryState['group'] {
  return { leader: leader.name, replicas: othersThan(leader, members).map(({ name }) => name) };
}

function withGroup<Result extends RecoveryState | Rollback>(
  result: Result,
  leader: Part,
  members: Part[],
  notes: string[] = [],
): Result {
  return { ...result, group: rolesOf(leader, members), notes: [...result.notes, ...notes] };
}

/** Patroni stays paused if any member has been stopped, or may have been. */
async function abandon(
  { members }: GroupRequest<Recovery | Decision>,
  summary: string,
  mayHaveBegun: boolean,
): Promise<string> {
  const found = await onEach(members, (signed) =>
    on(signed)(summary, PROMPT)
      .abandonMember(signed)
      .catch((error: unknown) => ({ said: causeOf(error).message, isChanged: mayHaveBegun })),
  );
  if (!found.some(({ isChanged }) => isChanged)) {
    const [first] = members as [Recovery];
    await on(first)('Leave Patroni as it was', PROMPT).takeBackPause(first);
    return 'Nothing was changed.';
  }
  return [
    ...found.flatMap(({ said }, index) =>
      said ? [`${nameOf(members[index]!)}: ${said.replaceAll('\n', '\n  ')}`] : [],
    ),
    'Do not resume a paused Patroni by hand. "pgtide rollback" takes the whole group back. If the leader is open already, "pgtide accept" brings the replicas in.',
  ].join('\n');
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
      // The leader goes first, so that the replicas receive all of its WAL.
      await leader.step('Stop the server').stopServer(leader.signed);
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
  const freed = await onEach(members, async ({ name, step, signed }) => {
    const { freedBytes, removed } = await step('Free the old data').freeMember(signed);
    return { freedBytes, removed: removed.map((folder) => `${name}:${folder}`) };
  }).catch(giveUp);
  const freedBytes = freed.reduce((sum, member) => sum + member.freedBytes, 0);
  return { outcome: 'accepted', state, freedBytes, removed: freed.flatMap(({ removed }) => removed) };
}

/** The member that led before, if its old data can be had; else the replica whose old data had come furthest. */
function chooseOldLeader(members: Member<Decision>[]): Member<Decision> {
  const sharing = members.filter(({ share }) => share);
  const able = sharing.filter(({ share }) => !share?.obstacle);
  if (able.length > 0)
    return able.find(({ share }) => share?.leads) ?? furthest(freeFirst(able), ({ share }) => share?.oldPosition);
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
  if (members.every(({ share }) => (share?.phase ?? 'planned') === 'planned')) {
    await abandon(input, 'Call the recovery off', false);
    return { id, pgdata, started: true, keptAt: [], notes: ['The recovery had not stopped any server.'] };
  }
  const now = await pause(members);
  try {
    const halt = ({ step, signed }: Part): Promise<void> => step('Fence and stop the server').haltMember(signed);
    // The present leader goes first, so that its last WAL is in the repository before the old data picks a timeline.
    for (const group of [members.filter(({ name }) => name === now), members.filter(({ name }) => name !== now)])
      await onEach(group, halt);
    const rollback = await putBack(leader, true);
    const others = await onEach(
      replicas.filter(({ share }) => share && !share.obstacle),
      async (replica) => (await putBack(replica, false)).keptAt.map((folder) => `${replica.name}:${folder}`),
    );
    const notes = await regroup(leader, replicas, []);
    if (leader.share?.wasReplica) {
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
