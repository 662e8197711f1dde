import type { Decision, Recovery } from '../owner/steps';
import { announce, type RecoveryResult, reportFailure, reportRollback, steer } from './recovery-course';
import { configure, finish, prepare, replay, restoreFiles } from './recovery-steps';
import { FEW_RETRIES, giveUp, requireSigned, step } from './steps';

export type { RecoveryResult };

/** A recovery, in place or to a copy. */
export function recovery(signed: Recovery): Promise<RecoveryResult> {
  requireSigned(signed);
  const { copy } = signed.request;
  return steer<Decision>({
    cluster: signed.cluster,
    takesDecisions: !copy,
    async recover(planned) {
      const { plan } = await step('Plan, and prove the target', FEW_RETRIES).planRecovery(signed);
      planned();
      if (!copy) {
        await prepare(step, signed);
        await step('Stop the server').stopServer(signed);
      }
      await restoreFiles(step, signed, plan);
      await configure(step, signed, plan);
      return copy?.noStart ? step('Hand the copy over').handOver(signed) : replay(step, signed);
    },
    async check(given, action) {
      await step(`Check the request to ${action}`).checkDecision(given);
      return given.action === action && given.request.recovery === signed.id;
    },
    abandon: (summary) => step(summary).abandonRecovery(signed),
    accept: acceptRecovery,
    rollback: rollbackRecovery,
  });
}

/** Keeps the last recovery: finishes it if it is held, and frees the old data. */
export async function acceptRecovery(signed: Decision): Promise<RecoveryResult> {
  requireSigned(signed);
  const { cluster } = signed;
  let state = await step('Look at the recovery').checkDecision(signed).catch(giveUp);
  try {
    if (state?.phase === 'recovered' || state?.phase === 'checked') {
      // It failed its check, and is opened on the operator's word. The old data stays until a second accept.
      return { outcome: 'recovered', state: await announce(cluster, await step('Let users in').letUsersIn(signed)) };
    }
    if (state?.phase === 'held') state = await announce(cluster, await finish(step, signed));
  } catch (error) {
    throw await reportFailure({ cluster, abandon: (summary) => step(summary).abandonRecovery(signed) }, error);
  }
  const freed = await step('Free the old data').freeOldData(signed).catch(giveUp);
  return { outcome: 'accepted', state, ...freed };
}

/** Puts the old data back, during or after a recovery. */
export function rollbackRecovery(signed: Decision): Promise<RecoveryResult> {
  requireSigned(signed);
  return reportRollback(signed.cluster, () => step('Put the old data back').rollBack(signed));
}
