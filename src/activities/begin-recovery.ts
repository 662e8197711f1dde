// The steps that begin a recovery. As root, each first hands a folder to the cluster's user.
import { Context } from '@temporalio/activity';
import { giveFolder } from '../owner/account';
import type { Output } from '../owner/operations';
import type { Owner } from '../owner/owner';
import type { Recovery, Rescue, Undo } from '../owner/steps';
import type { RescuePlan } from '../rescue/plan';
import type { Goal, Plan } from '../restore/plan/types';
import { authorizeStep, runStep, scratchId } from './run-step';
import type { WorkerState } from './worker-state';

export interface BeginRecoveryActivities {
  /** With `leaders`, the plan of another member, this one is recovered as its replica. */
  planRecovery: (signed: Recovery, leaders?: Plan) => Promise<Output<'beginRecovery'>>;
  recoverForRescue: (signed: Rescue, plan: RescuePlan) => Promise<Output<'recoverForRescue'>>;
  readForUndo: (signed: Undo) => Promise<void>;
  recoverDrill: (
    cluster: string,
    goal: Goal,
    system?: string,
  ) => Promise<Output<'recoverDrill'> & { recoveryMs: number }>;
}

export function beginRecoveryActivities(worker: WorkerState): BeginRecoveryActivities {
  const scratchOwner = async (cluster: string): Promise<Owner> => {
    const owner = worker.owner(cluster);
    if (owner.cluster.drill.folder) await giveFolder(owner.cluster, owner.cluster.drill.folder);
    return owner;
  };
  return {
    planRecovery: (signed, leaders) =>
      runStep(worker, async (job) => {
        await authorizeStep(worker, signed, ['restore']);
        const { id, request } = signed;
        const owner = worker.owner(signed.cluster);
        if (!request.copy && owner.cluster.pgdata) await giveFolder(owner.cluster, owner.cluster.pgdata);
        return owner.call('beginRecovery', { id, request, leaders, systemId: request.binding?.systemId }, job);
      }),
    // The plan is not signed, so it may only narrow what the request allows.
    recoverForRescue: (signed, { backup }) =>
      runStep(worker, async (job) => {
        await authorizeStep(worker, signed, ['rescue']);
        const wanted = { id: scratchId(worker), request: signed.request, backup };
        return (await scratchOwner(signed.cluster)).call('recoverForRescue', wanted, job);
      }),
    readForUndo: (signed) =>
      runStep(worker, async (job) => {
        await authorizeStep(worker, signed, ['undo', 'preview-undo']);
        const wanted = { id: scratchId(worker), requestId: signed.id, request: signed.request };
        await (await scratchOwner(signed.cluster)).call('readPast', wanted, job);
      }),
    recoverDrill: (cluster, { target, timeline, backup }, system) =>
      runStep(worker, async (job) => {
        // A later attempt goes on where the first stopped, so its time counts from the first.
        const { attempt, scheduledTimestampMs } = Context.current().info;
        const began = attempt > 1 ? scheduledTimestampMs : Date.now();
        const wanted = { id: scratchId(worker), target, timeline, backup, system };
        const recovered = await (await scratchOwner(cluster)).call('recoverDrill', wanted, job);
        return { ...recovered, recoveryMs: Date.now() - began };
      }),
  };
}
