import { condition, defineUpdate, setCurrentDetails, setHandler, upsertMemo } from '@temporalio/workflow';
import type { Confirmation, Undo } from '../owner/steps';
import type { UndoOutcome } from '../undo/types';
import { cleanUp, failure, KEPT_FOR, notify, requireSigned, step } from './steps';

const confirm = defineUpdate<void, [Confirmation]>('confirm');
const collected = defineUpdate('collected');

/**
 * Takes transactions back on the running server. Its reports hold row values, so they wait in the scratch folder, under the
 * memos `previewed` and `ended`, until the command has collected them.
 */
export async function undo(signed: Undo): Promise<UndoOutcome> {
  requireSigned(signed);
  let approval: Undo | Confirmation | null = signed.action === 'undo' ? signed : null;
  let isCollected = false;
  setHandler(confirm, (confirmation) => void (approval ??= confirmation), { validator: requireSigned });
  setHandler(collected, () => void (isCollected = true));
  try {
    await step('Read the old rows from a scratch copy').readForUndo(signed);
    if (!approval) {
      const preview = await step("Compare them with today's").previewUndo(signed);
      upsertMemo({ previewed: preview });
      setCurrentDetails('Waiting for an answer from `pgtide undo`.');
      await condition(() => isCollected || approval !== null, KEPT_FOR);
      if (!approval) return preview;
      upsertMemo({ confirmed: true });
    }
    const outcome = await step('Apply it, unless a conflict stops it').applyUndo(approval);
    if (outcome.applied && signed.request.into === undefined) {
      const { xid } = outcome;
      const body = `pgtide has undone ${outcome.subject}, by transaction ${xid}.
To take that back in its turn, run: pgtide undo ${xid}`;
      await notify({
        kind: 'undo-applied',
        severity: 'info',
        cluster: signed.cluster,
        subject: 'Undo applied',
        body,
        data: { xid },
      });
    }
    upsertMemo({ ended: outcome });
    setCurrentDetails('Waiting for `pgtide undo` to collect the report.');
    await condition(() => isCollected, KEPT_FOR);
    return outcome;
  } catch (error) {
    throw failure(error);
  } finally {
    await cleanUp(() => step('Remove the scratch copy').removeUndo(signed));
  }
}
