import { ApplicationFailure, isCancellation, sleep, TerminatedFailure, workflowInfo } from '@temporalio/workflow';
import { saysFull } from '../text/storage-full';
import { inServe, type JobName, JOBS, startJob } from './start-job';
import { causeOf, failure, giveUp, notify, requireCluster, step } from './steps';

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

function unlessCancelled(error: unknown): void {
  if (isCancellation(error)) throw error;
}

export interface ScheduledInput {
  job: JobName;
  cluster: string;
  /** Milliseconds to wait before each further try of a backup. Runs that release 0.1 began have none. */
  retryAfter?: number[];
  /** The Schedules of a Patroni group's other members start the same job, and only one is to do it. */
  inTurn?: boolean;
}

function dueAt(): number {
  const { typedSearchAttributes, startTime } = workflowInfo();
  const scheduled = typedSearchAttributes.get({ name: 'TemporalScheduledStartTime', type: 'DATETIME' });
  return (scheduled ?? startTime).getTime();
}

/** What a Schedule starts. While this run waits for `serve`, the Schedule skips later ones: so a job is caught up once. */
export async function scheduledJob(input: ScheduledInput): Promise<'done' | 'skipped' | 'stopped'> {
  const cluster = requireCluster(input);
  const { job, retryAfter } = input;
  if (!Object.hasOwn(JOBS, job)) throw ApplicationFailure.nonRetryable('There is no such job.', 'usage');
  if (
    retryAfter !== undefined &&
    !(Array.isArray(retryAfter) && retryAfter.every((ms) => Number.isSafeInteger(ms) && ms > 0))
  )
    throw ApplicationFailure.nonRetryable('retryAfter must be a list of milliseconds.', 'usage');
  for (let tries = 0; ; tries++) {
    const retryIn = retryAfter?.[tries];
    await inServe('Wait for the service').awaitServe();
    if (input.inTurn && tries === 0 && job !== 'mirror') {
      if (!(await step('See whose turn it is').takeTurn(cluster, { job, due: dueAt() }).catch(giveUp)))
        return 'skipped';
    }
    const child = await startJob(job, { cluster, retryIn }, `Scheduled ${job} of ${cluster}`);
    try {
      await child?.result();
    } catch (error) {
      if ((error as Error).cause instanceof TerminatedFailure) return 'stopped';
      if (retryAfter && saysFull(causeOf(error).message)) await expire(cluster).catch(unlessCancelled);
      if (retryIn === undefined || isCancellation(error)) throw failure(error);
      await sleep(retryIn, {
        summary: `It failed, and is tried again at ${new Date(Date.now() + retryIn).toISOString().slice(11, 16)} UTC`,
      });
      continue;
    }
    if (job === 'backup') await expire(cluster);
    return child ? 'done' : 'skipped';
  }
}
