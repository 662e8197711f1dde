// How any recovery meets a failure, `accept` and `rollback`, and what it reports.
import {
  allHandlersFinished,
  ApplicationFailure,
  CancellationScope,
  condition,
  defineUpdate,
  isCancellation,
  setCurrentDetails,
  setHandler,
  upsertMemo,
} from '@temporalio/workflow';
import type { Rollback } from '../restore/in-place/rollback';
import type { RecoveryState } from '../restore/state';
import { describeRecovery, describeRollback } from './reports';
import { causeOf, cleanUp, failure, giveUp, notify } from './steps';

export type RecoveryResult =
  | { outcome: 'recovered'; state: RecoveryState }
  | { outcome: 'accepted'; state: RecoveryState | null; freedBytes: number; removed: string[] }
  | { outcome: 'rolled-back'; rollback: Rollback }
  | { outcome: 'called-off' };

export type Action = 'accept' | 'rollback';

export interface Course<Decision> {
  cluster: string;
  takesDecisions: boolean;
  /** Calls `planned` once a rollback would have something to undo. Gives the state when it has ended, or holds. */
  recover: (planned: () => void) => Promise<RecoveryState>;
  /** Throws if the decision cannot be carried out. False if it is another action, or about another recovery. */
  check: (decision: Decision, action: Action) => Promise<boolean>;
  /** Gives where things stand. */
  abandon: (summary: string) => Promise<string>;
  accept: (decision: Decision) => Promise<RecoveryResult>;
  rollback: (decision: Decision) => Promise<RecoveryResult>;
}

/** Says by email what state a failure has left, and gives the error that tells the caller. */
export async function reportFailure(
  { cluster, abandon }: Pick<Course<never>, 'cluster' | 'abandon'>,
  error: unknown,
): Promise<Error> {
  const whereItStands = await cleanUp(() => abandon('Take stock of the failure'));
  const body = [causeOf(error).message, whereItStands].filter(Boolean).join('\n');
  const outcome = isCancellation(error) ? 'cancelled' : 'failed';
  await notify({
    kind: `recovery-${outcome}`,
    severity: 'problem',
    cluster: String(cluster),
    subject: `Recovery ${outcome}`,
    body,
  });
  return failure(error, body);
}

export async function announce(cluster: string, state: RecoveryState): Promise<RecoveryState> {
  const body = describeRecovery(state).join('\n');
  const unsent = await notify({
    kind: 'recovery-completed',
    severity: 'info',
    cluster,
    subject: 'Recovery completed',
    body,
    data: { state },
  });
  return { ...state, notes: [...state.notes, ...unsent] };
}

export async function reportRollback(cluster: string, rollBack: () => Promise<Rollback>): Promise<RecoveryResult> {
  try {
    const undone = await rollBack();
    const body = describeRollback(undone).join('\n');
    const unsent = await notify({
      kind: 'recovery-rolled-back',
      severity: 'info',
      cluster,
      subject: 'Recovery rolled back',
      body,
    });
    return { outcome: 'rolled-back', rollback: { ...undone, notes: [...undone.notes, ...unsent] } };
  } catch (error) {
    await notify({
      kind: 'rollback-failed',
      severity: 'problem',
      cluster,
      subject: 'Rollback failed',
      body: causeOf(error).message,
    });
    throw failure(error);
  }
}

/** `rollback` reaches the recovery at any step, and `accept` while it holds at the target. */
export async function steer<Decision>(course: Course<Decision>): Promise<RecoveryResult> {
  const work = new CancellationScope();
  let planned = false;
  let held = false;
  let decided: { action: Action; decision: Decision } | undefined;

  const decide = async (decision: Decision, action: Action): Promise<void> => {
    const isMeant = await course.check(decision, action).catch(giveUp);
    if (!isMeant || (decided?.action ?? action) !== action) {
      throw ApplicationFailure.nonRetryable(
        'This recovery has been decided the other way, or is not the one meant.',
        'refused',
      );
    }
    // The command was interrupted, and is run again.
    if (decided) return;
    if (action === 'accept' && !held)
      throw ApplicationFailure.nonRetryable('The recovery is still running.\nWait for it to end.', 'busy');
    decided = { action, decision };
    if (!held) work.cancel();
  };
  for (const action of course.takesDecisions ? (['accept', 'rollback'] as const) : [])
    setHandler(defineUpdate<void, [Decision]>(action), (decision) => decide(decision, action));

  let state: RecoveryState | undefined;
  try {
    state = await work.run(async () => {
      const reached = await course.recover(() => (planned = true));
      if (reached.phase !== 'held') return reached;
      upsertMemo({ held: reached });
      held = true;
      setCurrentDetails('Holding at the target until `pgtide accept` or `pgtide rollback`.');
      await condition(() => decided !== undefined);
      return undefined;
    });
  } catch (error) {
    const failed = decided ? undefined : await reportFailure(course, error);
    // A rollback that arrives while the failure is being reported still counts.
    await CancellationScope.nonCancellable(() => condition(allHandlersFinished));
    if (failed && !decided) throw failed;
  }
  if (state && !decided) state = await announce(course.cluster, state);
  await condition(allHandlersFinished);
  if (!decided) return { outcome: 'recovered', state: state as RecoveryState };
  if (!planned) {
    await cleanUp(() => course.abandon('Call the recovery off'));
    return { outcome: 'called-off' };
  }
  return course[decided.action](decided.decision);
}
