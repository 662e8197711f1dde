import { ApplicationFailure, isCancellation, TerminatedFailure } from '@temporalio/workflow';
import { causeOf, failure, notify, step } from './steps';
import { inServe, type JobName, JOBS, startJob } from './unattended';
import { requireCluster } from './upkeep-input';

async function expire(cluster: string): Promise<void> {
  try {
    const expiries = await step('Remove what retention no longer needs').expireBackups(cluster, null);
    if (expiries?.problem) throw ApplicationFailure.nonRetryable(expiries.problem, 'unavailable');
  } catch (error) {
    const body = `${causeOf(error).message}\n\nThe repository grows until this is mended. "pgtide expire" tries again.`;
    if (!isCancellation(error))
      await notify({ kind: 'expire-failed', severity: 'problem', cluster, subject: 'Expiry failed', body });
    throw failure(error);
  }
}

/** What a Schedule starts. While this run waits for `serve`, the Schedule skips later ones: so a job is caught up once. */
export async function scheduledJob(input: { job: JobName; cluster: string }): Promise<'done' | 'skipped' | 'stopped'> {
  const cluster = requireCluster(input);
  const { job } = input;
  if (!Object.hasOwn(JOBS, job)) throw ApplicationFailure.nonRetryable('There is no such job.', 'usage');
  await inServe('Wait for the service').awaitServe();
  const child = await startJob(job, { cluster }, `Scheduled ${job} of ${cluster}`);
  try {
    await child?.result();
  } catch (error) {
    if ((error as Error).cause instanceof TerminatedFailure) return 'stopped';
    throw failure(error);
  }
  if (job === 'backup') await expire(cluster);
  return child ? 'done' : 'skipped';
}
