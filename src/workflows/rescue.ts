import { condition, defineUpdate, setCurrentDetails, setHandler, upsertMemo } from '@temporalio/workflow';
import type { Rescue } from '../owner/steps';
import type { Dump } from '../rescue/dump';
import { cleanUp, failure, FEW_RETRIES, giveUp, KEPT_FOR, requireSigned, step } from './steps';

const collected = defineUpdate('collected');

/** Dumps tables or a database as they were. The dump waits, under the memo `dumped`, until the command has collected it. */
export async function rescue(signed: Rescue): Promise<Dump> {
  requireSigned(signed);
  let isCollected = false;
  setHandler(collected, () => void (isCollected = true));
  const plan = await step('Plan the rescue', FEW_RETRIES).planRescue(signed).catch(giveUp);
  try {
    await step('Recover a scratch copy').recoverForRescue(signed, plan);
    const dump = await step('Dump with pg_dump').dumpForRescue(signed);
    upsertMemo({ dumped: dump });
    setCurrentDetails('Waiting for `pgtide rescue` to collect the dump.');
    await condition(() => isCollected, KEPT_FOR);
    return dump;
  } catch (error) {
    throw failure(error);
  } finally {
    await cleanUp(() => step('Remove the scratch copy').removeRescue(signed));
  }
}
