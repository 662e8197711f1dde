import type { Context } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import { isPgtideError } from '../errors';
import { consistentAt } from '../history/inventory';
import { type DrillReport, markDamaged, recordDrill } from '../repository/records/reports';
import { isCold } from '../repository/storage/errors';
import type { Plan } from '../restore/plan/types';
import { recoverScratch, scratchPlan, type ScratchRequest } from '../restore/scratch/scratch-copy';
import { toIso } from '../text/moment';

/** What a step adds to the report. */
export type Observed = Pick<DrillReport, 'findings' | 'notes'>;

function momentOf({ target, lastKept, backup }: Plan): string {
  if (target.kind === 'time') return target.time;
  const earliest = toIso(consistentAt(backup));
  return lastKept && lastKept.time > earliest ? lastKept.time : earliest;
}

/** A backup that turns out damaged is marked, and so is the ancestor that holds the damaged object. */
async function markFailure(context: Context, { id, system }: ScratchRequest, error: unknown): Promise<void> {
  const holder = isPgtideError(error, 'damaged') && !isCold(error) && /backups\/([^/\s]+)\//.exec(error.message)?.[1];
  if (!holder) return;
  const store = await openStore(context.cluster, system);
  const used = (await scratchPlan(context, id))?.backup.id ?? holder;
  for (const backup of new Set([used, holder])) await markDamaged(store, backup);
}

export async function recoverDrill(
  context: Context,
  request: ScratchRequest,
): Promise<Observed & Pick<DrillReport, 'target' | 'backup'>> {
  const { plan, notes } = await recoverScratch(context, request).catch(async (error: unknown) => {
    await markFailure(context, request, error).catch(() => undefined);
    throw error;
  });
  // The recovery found a way round a damaged backup, which is damaged all the same.
  const findings = plan.warnings.filter((warning) =>
    /^Backup \S+ is passed over(?!.* cold storage class)/.test(warning),
  );
  const others = plan.warnings.filter((warning) => !findings.includes(warning));
  return { target: momentOf(plan), backup: plan.backup.id, findings, notes: [...others, ...notes] };
}

export async function saveDrill(
  { cluster }: Context,
  { report, system }: { report: DrillReport; system?: string },
): Promise<void> {
  await recordDrill(await openStore(cluster, system), report);
}
