import { formatDuration } from '../../text/format';
import { formatMoment } from '../../text/moment';
import { type MonitorLimits, problem, type TrackedFinding, warning } from '../finding';
import type { RecoveryView } from '../observe/recovery';

/** A restart of `serve`, or a step's pause before its next try, is over by then. */
const RESUMES_WITHIN_MS = 60_000;
const FINISH_ROLLBACK = 'Follow or finish it with "pgtide rollback". Do not start PostgreSQL by hand.';
const DECIDE = 'Keep it with "pgtide accept", or put the old data back with "pgtide rollback".';

function unfinished(
  { standing, undoing, since, command }: NonNullable<RecoveryView['unfinished']>,
  at: number,
  limits: MonitorLimits,
): TrackedFinding {
  const [what, hint] = undoing
    ? ['rollback', FINISH_ROLLBACK]
    : [
        'recovery',
        `Undo it with "pgtide rollback", or follow and finish it by running its command again${command ? `: ${command}` : '.'}`,
      ];
  const when = formatMoment(since * 1000);
  if (standing === 'failed') {
    return problem('recovery', {
      kind: 'recovery-failed',
      title: 'A recovery failed, and the database is down',
      message: `The recovery failed or was cancelled at ${when}. Nobody can use the database.`,
      hint: 'Put the old data back with "pgtide rollback". Or mend the cause, and run the restore again.',
      announced: true,
    });
  }
  if (standing === 'paused') {
    return problem('recovery', {
      kind: 'recovery-paused',
      title: `A ${what} is paused, and the database is down`,
      message: `Nothing is carrying the ${what} on. Its last step ended at ${when}.`,
      hint,
      grace: Math.min(limits.stalledAfter, RESUMES_WITHIN_MS),
    });
  }
  if (standing === 'held' && at - since >= limits.heldAfter) {
    return problem('recovery', {
      kind: 'recovery-held',
      title: 'A recovery is still waiting for a decision',
      message: `It has held at its target for ${formatDuration(at - since)}, with ordinary users locked out.`,
      hint: DECIDE,
    });
  }
  return warning('recovery', {
    kind: 'recovery-unfinished',
    title: standing === 'held' ? 'A recovery is holding at its target' : `A ${what} is under way`,
    message: 'Users are locked out, and archiving is not checked, until it has ended.',
    hint: standing === 'held' ? DECIDE : hint,
  });
}

function kept(
  { folders, since }: NonNullable<RecoveryView['kept']>,
  at: number,
  limits: MonitorLimits,
): TrackedFinding {
  return {
    kind: 'old-data-kept',
    severity: at - since >= limits.unacceptedAfter ? 'problem' : 'warning',
    source: 'recovery',
    title: 'Data from a recovery is still set aside',
    message: `It has taken up room in ${folders.join(' and ')} since ${formatMoment(since * 1000)}.`,
    hint: 'If the database is as it should be, "pgtide accept" frees it.',
  };
}

function refused({ at, message }: NonNullable<RecoveryView['failedRehearsal']>): TrackedFinding {
  return problem('recovery', {
    kind: 'recovery-refused',
    title: 'A recovery was refused, since the server would not start',
    message: `At ${formatMoment(at * 1000)}: ${message}\nThe next restart of PostgreSQL may fail in the same way.`,
    hint: 'Mend that, and prove it with "pgtide restore --dry-run". Or dismiss this with "pgtide acknowledge recovery-refused".',
  });
}

export function assessRecovery(view: RecoveryView, at: number, limits: MonitorLimits): TrackedFinding[] {
  if (view.unfinished && view.follows) {
    const hint =
      '"pgtide status" on the member that is recovered as the leader says how far that is. "accept" and "rollback" work on any member.';
    const message = 'This member stays stopped until the leader is open, and then catches up.';
    return [warning('recovery', { kind: 'recovery-unfinished', title: 'The group is in a recovery', message, hint })];
  }
  if (view.unfinished) return [unfinished(view.unfinished, at, limits)];
  const old = view.kept && kept(view.kept, at, limits);
  return [
    ...(view.failedRehearsal ? [refused(view.failedRehearsal)] : []),
    ...(old ? [view.follows ? { ...old, severity: 'warning' as const } : old] : []),
  ];
}
