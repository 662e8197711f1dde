import {
  allHandlersFinished,
  ApplicationFailure,
  CancellationScope,
  condition,
  defineUpdate,
  getExternalWorkflowHandle,
  isCancellation,
  setCurrentDetails,
  setHandler,
  upsertMemo,
  workflowInfo,
} from '@temporalio/workflow';
import type { Decision, Recovery } from '../owner/steps';
import type { Rollback } from '../restore/in-place/rollback';
import type { Plan } from '../restore/plan/types';
import type { RecoveryState } from '../restore/state';
import { workflowId } from './ids';
import { describeRecovery, describeRollback } from './reports';
import { causeOf, cleanUp, failure, FEW_RETRIES, giveUp, notify, requireSigned, step } from './steps';

export type RecoveryResult =
  | { outcome: 'recovered'; state: RecoveryState }
  | { outcome: 'accepted'; state: RecoveryState | null; freedBytes: number; removed: string[] }
  | { outcome: 'rolled-back'; rollback: Rollback }
  | { outcome: 'called-off' };

const accept = defineUpdate<void, [Decision]>('accept');
const rollback = defineUpdate<void, [Decision]>('rollback');

/** A restore outranks a backup. Asking fails if none is running. */
async function cancelBackup(cluster: string): Promise<void> {
  try {
    await getExternalWorkflowHandle(workflowId('backup', cluster, workflowInfo().taskQueue)).cancel();
  } catch (error) {
    if (isCancellation(error)) throw error;
  }
}

/** From the plan until the server could start. The steps are those of PostgreSQL's manual. */
async function restore(signed: Recovery, plan: Plan): Promise<void> {
  const { copy, delta, rewind } = signed.request;
  const { major } = plan.system;
  if (!copy) {
    await cancelBackup(signed.cluster);
    if (rewind) await step("Fetch the backup's pages").fetchPages(signed);
    await step('Stop the server').stopServer(signed);
  }
  const aside = rewind ? 'Save the pages that changed' : `Set the old ${delta ? 'WAL' : 'data'} aside`;
  await step(copy ? 'Prepare the folder' : aside).setDataAside(signed);
  await step(`Restore the ${rewind ? 'pages' : 'files'} of backup ${plan.backup.id}`).restoreData(signed);
  await step(major < 10 ? 'Clear pg_xlog' : 'Clear pg_wal').clearWal(signed);
  await step('Copy unarchived WAL back').copyWalBack(signed);
  await step(
    `Write ${major < 12 ? 'recovery.conf' : copy?.standby ? 'standby.signal' : 'recovery.signal'}`,
  ).configureRecovery(signed);
  if (!copy?.noStart) await step('Lock users out').lockOut(signed);
  await step('Put pg_control in place').placeControlFile(signed);
}

/** From replay until users are let in. */
async function finish(signed: Recovery | Decision): Promise<RecoveryState> {
  await step('Replay WAL until recovery is done').awaitRecovery(signed);
  await step('Check the position and every database').checkRecovery(signed);
  return step('Let users in').letUsersIn(signed);
}

/** Says by email what state a failure has left, and gives the error that tells the caller. */
async function reportFailure(signed: Recovery | Decision, error: unknown): Promise<Error> {
  const whereItStands = await cleanUp(() => step('Take stock of the failure').abandonRecovery(signed));
  const body = [causeOf(error).message, whereItStands].filter(Boolean).join('\n');
  const outcome = isCancellation(error) ? 'cancelled' : 'failed';
  await notify({
    kind: `recovery-${outcome}`,
    severity: 'problem',
    cluster: String(signed.cluster),
    subject: `Recovery ${outcome}`,
    body,
  });
  return failure(error, body);
}

async function announce(cluster: string, state: RecoveryState): Promise<RecoveryState> {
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

/** A recovery, in place or to a copy. `rollback` reaches it at any step, and `accept` while it holds at the target. */
export async function recovery(signed: Recovery): Promise<RecoveryResult> {
  requireSigned(signed);
  const { request, cluster } = signed;
  const work = new CancellationScope();
  let planned = false;
  let held = false;
  let decision: Decision | undefined;

  const decide = async (given: Decision, action: 'accept' | 'rollback'): Promise<void> => {
    await step(`Check the request to ${action}`).checkDecision(given).catch(giveUp);
    if ((decision ?? given).action !== action || given.action !== action || given.request.recovery !== signed.id) {
      throw ApplicationFailure.nonRetryable(
        'This recovery has been decided the other way, or is not the one meant.',
        'refused',
      );
    }
    // The command was interrupted, and is run again.
    if (decision) return;
    if (action === 'accept' && !held)
      throw ApplicationFailure.nonRetryable('The recovery is still running.\nWait for it to end.', 'busy');
    decision = given;
    if (!held) work.cancel();
  };
  if (!request.copy) {
    setHandler(accept, (given) => decide(given, 'accept'));
    setHandler(rollback, (given) => decide(given, 'rollback'));
  }

  let state: RecoveryState | undefined;
  try {
    state = await work.run(async () => {
      const { plan } = await step('Plan, and prove the target', FEW_RETRIES).planRecovery(signed);
      planned = true;
      await restore(signed, plan);
      if (request.copy?.noStart) return step('Hand the copy over').handOver(signed);
      await step('Start the server').startRecovery(signed);
      if (!request.inspect) return finish(signed);
      upsertMemo({ held: await step('Replay WAL and hold at the target').holdAtTarget(signed) });
      held = true;
      setCurrentDetails('Holding at the target until `pgtide accept` or `pgtide rollback`.');
      await condition(() => decision !== undefined);
      return undefined;
    });
  } catch (error) {
    const failed = decision ? undefined : await reportFailure(signed, error);
    // A rollback that arrives while the failure is being reported still counts.
    await CancellationScope.nonCancellable(() => condition(allHandlersFinished));
    if (failed && !decision) throw failed;
  }
  if (state && !decision) state = await announce(cluster, state);
  await condition(allHandlersFinished);
  if (!decision) return { outcome: 'recovered', state: state as RecoveryState };
  if (!planned) {
    await cleanUp(() => step('Call the recovery off').abandonRecovery(signed));
    return { outcome: 'called-off' };
  }
  return decision.action === 'accept' ? acceptRecovery(decision) : rollbackRecovery(decision);
}

/** Keeps the last recovery: finishes it if it is held, and frees the old data. */
export async function acceptRecovery(signed: Decision): Promise<RecoveryResult> {
  requireSigned(signed);
  let state = await step('Look at the recovery').checkDecision(signed).catch(giveUp);
  try {
    if (state?.phase === 'recovered' || state?.phase === 'checked') {
      // It failed its check, and is opened on the operator's word. The old data stays until a second accept.
      return {
        outcome: 'recovered',
        state: await announce(signed.cluster, await step('Let users in').letUsersIn(signed)),
      };
    }
    if (state?.phase === 'held') state = await announce(signed.cluster, await finish(signed));
  } catch (error) {
    throw await reportFailure(signed, error);
  }
  const freed = await step('Free the old data').freeOldData(signed).catch(giveUp);
  return { outcome: 'accepted', state, ...freed };
}

/** Puts the old data back, during or after a recovery. */
export async function rollbackRecovery(signed: Decision): Promise<RecoveryResult> {
  requireSigned(signed);
  const { cluster } = signed;
  try {
    const undone = await step('Put the old data back').rollBack(signed);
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
