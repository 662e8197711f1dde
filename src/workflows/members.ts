// How a workflow reaches the members of a Patroni group, each through its own host's task queue.
import { type ActivityOptions, ApplicationFailure, isCancellation } from '@temporalio/workflow';
import type { Decision, Recovery } from '../owner/steps';
import type { MemberSurvey } from '../restore/group/survey';
import type { Position } from '../restore/journal';
import type { Stepper } from './recovery-steps';
import { causeOf, FEW_RETRIES, requireSigned, step } from './steps';

/** One request for each member, signed for its host. */
export interface GroupRequest<Signed extends Recovery | Decision> {
  id: string;
  members: Signed[];
}

export interface Member<Signed> extends MemberSurvey {
  signed: Signed;
  step: Stepper;
}

/** A host that has rebooted takes its steps again as soon as `serve` runs, which may be before Patroni does. */
const PATIENT: ActivityOptions = {
  retry: { initialInterval: '500ms', backoffCoefficient: 2, maximumInterval: '20s', maximumAttempts: 12 },
};
/** For a step that must not wait for a host that is down. */
export const PROMPT: ActivityOptions = { ...FEW_RETRIES, scheduleToStartTimeout: '15s' };

export function requireMembers(input: GroupRequest<Recovery | Decision> | undefined): string {
  const members = Array.isArray(input?.members) ? input.members : [];
  for (const signed of members.length > 0 ? members : [undefined]) requireSigned(signed);
  return members[0]!.cluster;
}

export function nameOf({ request }: Recovery | Decision): string {
  return String(request.member?.name);
}

/** A failure of one of these steps names the member. */
export function on(signed: Recovery | Decision): Stepper {
  const name = nameOf(signed);
  return (summary, options) =>
    step(`${name}: ${summary}`, { taskQueue: String(signed.queue), ...PATIENT, ...options }, `Member ${name}: `);
}

/** Side by side. It ends only once all have, so that no step outlives a failure. */
export async function onEach<Item, Result>(items: Item[], work: (item: Item) => Promise<Result>): Promise<Result[]> {
  const outcomes = await Promise.allSettled(items.map(work));
  return outcomes.map((outcome) => {
    if (outcome.status === 'rejected') throw outcome.reason;
    return outcome.value;
  });
}

export function survey<Signed extends Recovery | Decision>({
  members,
}: GroupRequest<Signed>): Promise<Member<Signed>[]> {
  return onEach(members, async (signed) => {
    try {
      return { ...(await on(signed)('Look at the member', PROMPT).surveyMember(signed)), signed, step: on(signed) };
    } catch (error) {
      const { code, message } = causeOf(error);
      if (isCancellation(error) || code !== 'unavailable') throw error;
      const name = nameOf(signed);
      throw ApplicationFailure.nonRetryable(
        `${message.replace('The worker stopped answering', 'No pgtide answers there')}\npgtide cannot make sure of member ${name}. Patroni and "pgtide serve" must run there, and all members must share one Temporal server.\n` +
          `If its host is gone, and cannot come back by itself, add: --without ${name}`,
        'refused',
      );
    }
  });
}

/** The one that has come furthest. Of equals, that is a primary, and else the first. */
export function furthest<Item>(items: Item[], positionOf: (item: Item) => Position | null | undefined): Item {
  const keyOf = (item: Item): string => {
    const { timeline, lsn, isPrimary } = positionOf(item) ?? { timeline: 0, lsn: '0/0', isPrimary: false };
    return [timeline.toString(16), ...lsn.split('/'), String(Number(isPrimary))]
      .map((part) => part.toUpperCase().padStart(8, '0'))
      .join('');
  };
  return items.reduce((best, item) => (keyOf(item) > keyOf(best) ? item : best));
}
