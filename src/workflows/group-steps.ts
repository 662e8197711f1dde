// What the recovery of a group and its rollback have in common.
import { ApplicationFailure } from '@temporalio/workflow';
import type { Decision, Recovery } from '../owner/steps';
import type { Milestone } from '../restore/group/record';
import type { Rollback } from '../restore/in-place/rollback';
import type { RecoveryState } from '../restore/state';
import { type GroupRequest, type Member, nameOf, on, onEach, PROMPT } from './members';
import { causeOf } from './steps';

export type Part = Member<Recovery | Decision>;

export function refusal(...lines: string[]): ApplicationFailure {
  return ApplicationFailure.nonRetryable(lines.join('\n'), 'refused');
}

export function othersThan<Item>(leader: Item, members: Item[]): Item[] {
  return members.filter((member) => member !== leader);
}

export function patronisLeader<Item extends Part>(members: Item[]): Item | undefined {
  return members.find(({ name, leader }) => name === leader);
}

export function freeFirst<Item extends Part>(members: Item[]): Item[] {
  return [...members].sort((a, b) => Number(a.cascades) - Number(b.cascades) || (a.name < b.name ? -1 : 1));
}

/** Gives the leader as Patroni has it once no member will act by itself. */
export async function pause(members: Part[]): Promise<string | null> {
  const [first] = members as [Part];
  await first.step('Pause Patroni').pausePatroni(first.signed);
  const leaders = await onEach(members, ({ step, signed }) => step('Wait until Patroni is paused').awaitPause(signed));
  return leaders.at(-1) ?? null;
}

export function record(members: Part[], milestone: Milestone): Promise<void> {
  const [{ step, signed }] = members as [Part];
  return step("Note it in Patroni's configuration").recordMilestone(signed, milestone);
}

/** From an open leader until Patroni is in charge. `restored` are those whose files come from the backup. Gives notes. */
export async function regroup(leader: Part, replicas: Part[], restored: Part[]): Promise<string[]> {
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
  const leftOut = without.map(
    (name) => `Before ${name} returns, empty its data directory. It has another history than the group now.`,
  );
  return [...notes.flat(), ...leftOut];
}

function rolesOf(leader: Part, members: Part[]): RecoveryState['group'] {
  return {
    leader: leader.name,
    replicas: othersThan(leader, members)
      .map(({ name }) => name)
      .sort(),
  };
}

export function withGroup<Result extends RecoveryState | Rollback>(
  result: Result,
  leader: Part,
  members: Part[],
  notes: string[] = [],
): Result {
  return { ...result, group: rolesOf(leader, members), notes: [...result.notes, ...notes] };
}

/** Patroni stays paused if any member has been stopped, or may have been. */
export async function abandon(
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
