import { createHash } from 'node:crypto';
import { Context } from '@temporalio/activity';
import type { Dump } from '../changes/rescue/dump';
import type { RescuePlan, RescueRequest } from '../changes/rescue/plan';
import type { ScratchCopy } from '../restore/scratch';
import type { Host } from './host';
import type { Signed } from './signing';
import { signedStep } from './step';

export type Rescue = Signed<RescueRequest>;

export interface AccidentActivities {
  planRescue: (signed: Rescue) => Promise<RescuePlan>;
  recoverForRescue: (signed: Rescue, plan: RescuePlan) => Promise<ScratchCopy>;
  dumpForRescue: (signed: Rescue) => Promise<Dump>;
  removeRescue: (signed: Rescue) => Promise<void>;
}

const ACTIONS = ['rescue'];

function scratchId({ id }: Rescue): string {
  const job = Context.current().info.workflowExecution?.workflowId ?? '';
  return `${createHash('sha256').update(job).digest('hex').slice(0, 8)}-${id.slice(-8)}`;
}

export function accidentActivities(host: Host): AccidentActivities {
  return {
    planRescue: signedStep(host, 'planRescue', ACTIONS, ({ request }: Rescue) => request),
    // The plan is not signed, so it may only narrow what the request allows.
    recoverForRescue: (signed, { backup, onlyDatabases }) =>
      signedStep(host, 'recoverScratch', ACTIONS, ({ request: { target, timeline, system, bin } }: Rescue) => {
        return { id: scratchId(signed), target, timeline, system, bin, backup, onlyDatabases };
      })(signed),
    dumpForRescue: signedStep(host, 'dumpScratch', ACTIONS, (signed: Rescue) => ({
      id: scratchId(signed),
      request: signed.request,
    })),
    removeRescue: signedStep(host, 'removeScratch', ACTIONS, (signed: Rescue) => ({ id: scratchId(signed) })),
  };
}
