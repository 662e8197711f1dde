import type { GroupView } from '../../group/attendance';
import { type MonitorLimits, problem, type TrackedFinding } from '../finding';

/** `isRecovering` says that a recovery on this member explains a pause. */
export function assessGroup(group: GroupView, isRecovering: boolean, limits: MonitorLimits): TrackedFinding[] {
  const absent = group.absent.map((name) =>
    problem('repository', {
      kind: 'member-unattended',
      about: name,
      title: `pgtide is not at work on member ${name}`,
      message: `Its monitor has left no record in the repository lately. The group cannot be recovered in place without it.`,
      hint: `On ${name}, run "pgtide check" and start "pgtide serve". A new member needs "pgtide init --patroni". Take one that is gone for good out of pgtide.members, with "patronictl edit-config".`,
      grace: limits.stalledAfter,
    }),
  );
  const paused = problem('repository', {
    kind: 'patroni-paused',
    title: 'Patroni is still paused for a recovery',
    message: 'Until it is resumed, Patroni neither fails over nor restarts a server.',
    hint: 'If no recovery is running, finish it with "pgtide accept", or undo it with "pgtide rollback".',
    grace: limits.heldAfter,
  });
  const { pause, pgtide } = group.seen?.config ?? {};
  return pause && pgtide?.pausedFor !== undefined && !isRecovering ? [...absent, paused] : absent;
}

/** For a member whose journal shows a recovery that the group has finished without it. */
export function leftOut(self: string, folders: string[], limits: MonitorLimits): TrackedFinding {
  return problem('recovery', {
    kind: 'member-left-out',
    title: `The group has gone on without ${self}`,
    message: 'This member was left out in the middle of a recovery, so its data directory is of no use.',
    hint: `Make it anew with "patronictl reinit".${folders.length > 0 ? ` Then remove ${folders.join(' and ')}.` : ''}`,
    grace: limits.stalledAfter,
  });
}
