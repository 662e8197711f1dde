// The steps of PostgreSQL's manual, for a cluster or for one member of a group.
import { getExternalWorkflowHandle, isCancellation } from '@temporalio/workflow';
import type { Decision, Recovery } from '../owner/steps';
import type { Plan } from '../restore/plan/types';
import type { RecoveryState } from '../restore/state';
import { workflowId } from './ids';
import type { step as ownStep } from './steps';

/** Where the steps run. */
export type Stepper = typeof ownStep;

/** A restore outranks a backup. Asking fails if none is running. */
async function cancelBackup({ cluster, queue }: Recovery): Promise<void> {
  try {
    await getExternalWorkflowHandle(workflowId('backup', cluster, queue)).cancel();
  } catch (error) {
    if (isCancellation(error)) throw error;
  }
}

/** What a recovery in place does while the server still runs. */
export async function prepare(step: Stepper, signed: Recovery): Promise<void> {
  await cancelBackup(signed);
  if (signed.request.rewind) await step("Fetch the backup's pages").fetchPages(signed);
}

export async function restoreFiles(step: Stepper, signed: Recovery, plan: Plan): Promise<void> {
  const { copy, delta, rewind } = signed.request;
  const aside = rewind ? 'Save the pages that changed' : `Set the old ${delta ? 'WAL' : 'data'} aside`;
  await step(copy ? 'Prepare the folder' : aside).setDataAside(signed);
  await step(`Restore the ${rewind ? 'pages' : 'files'} of backup ${plan.backup.id}`).restoreData(signed);
  await step(plan.system.major < 10 ? 'Clear pg_xlog' : 'Clear pg_wal').clearWal(signed);
}

/** From the restored files until the server could start. */
export async function configure(step: Stepper, signed: Recovery, plan: Plan): Promise<void> {
  const { copy } = signed.request;
  await step('Copy unarchived WAL back').copyWalBack(signed);
  await step(
    `Write ${plan.system.major < 12 ? 'recovery.conf' : copy?.standby ? 'standby.signal' : 'recovery.signal'}`,
  ).configureRecovery(signed);
  if (!copy?.noStart) await step('Lock users out').lockOut(signed);
  await step('Put pg_control in place').placeControlFile(signed);
}

/** From replay until users are let in. */
export async function finish(step: Stepper, signed: Recovery | Decision): Promise<RecoveryState> {
  await step('Replay WAL until recovery is done').awaitRecovery(signed);
  await step('Check the position and every database').checkRecovery(signed);
  return step('Let users in').letUsersIn(signed);
}

/** From the start until users are let in or, for an inspection, until the server holds at the target. */
export async function replay(step: Stepper, signed: Recovery): Promise<RecoveryState> {
  await step('Start the server').startRecovery(signed);
  if (!signed.request.inspect) return finish(step, signed);
  return step('Replay WAL and hold at the target').holdAtTarget(signed);
}
