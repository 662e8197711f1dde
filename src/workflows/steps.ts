import {
  ActivityCancellationType,
  type ActivityOptions,
  ApplicationFailure,
  CancellationScope,
  CancelledFailure,
  isCancellation,
  patched,
  proxyActivities,
  TimeoutFailure,
} from '@temporalio/workflow';
import type { Activities } from '../activities';
import type { Binding } from '../config/binding';
import type { ErrorCode } from '../errors';
import type { Message } from '../notify';
import type { Signed } from '../owner/signed-request';

/**
 * A step may take as long as the data needs; a dead worker is noticed by its heartbeat. The retries outlast a restart of
 * the worker or a short outage, and then give up, so that someone is told. Clean-up waits until the step has stopped.
 */
const DEFAULTS: ActivityOptions = {
  startToCloseTimeout: '30 days',
  heartbeatTimeout: '10s',
  cancellationType: ActivityCancellationType.WAIT_CANCELLATION_COMPLETED,
  retry: { initialInterval: '500ms', backoffCoefficient: 2, maximumInterval: '1m', maximumAttempts: 6 },
};

/** For a first step, where a fault is more likely to need a person than to pass. */
export const FEW_RETRIES: ActivityOptions = { retry: { initialInterval: '500ms', maximumAttempts: 3 } };

/** How long a job waits for its command. It is less than the hour after which an unused scratch folder is swept away. */
export const KEPT_FOR = '50 minutes';

type Call = (...input: unknown[]) => Promise<unknown>;

/** The activities, under the summary that the Temporal UI and the CLI show for the call. `where` opens a failure's message. */
export function step(summary: string, options: ActivityOptions = {}, where?: string): Activities {
  const activities = proxyActivities<Record<string, Call>>({ ...DEFAULTS, summary, ...options });
  const call =
    (name: string): Call =>
    (...input) => {
      const scope = CancellationScope.current();
      // A step whose worker is gone answers a cancellation with a time-out. The job is cancelled all the same.
      return activities[name]!(...input).catch((error: unknown) => {
        const isOutranked = scope.consideredCancelled && !isCancellation(error) && patched('cancellation-outranks');
        if (isOutranked) throw new CancelledFailure('It was cancelled.');
        throw where === undefined ? error : failure(error, where + causeOf(error).message);
      });
    };
  return new Proxy({} as Activities, { get: (_, name) => call(String(name)) });
}

/** What a failed step said, and its code. A step that timed out lost its worker. */
export function causeOf(error: unknown): { code: ErrorCode; message: string } {
  if (isCancellation(error)) return { code: 'failed', message: 'It was cancelled.' };
  for (let cause = error; cause instanceof Error; cause = cause.cause) {
    if (cause instanceof ApplicationFailure)
      return { code: (cause.type ?? 'failed') as ErrorCode, message: cause.message };
    if (cause instanceof TimeoutFailure) return { code: 'unavailable', message: 'The worker stopped answering.' };
  }
  return { code: 'failed', message: error instanceof Error ? error.message : String(error) };
}

/** What to throw to end the run: as cancelled if it was, else as failed with this message. */
export function failure(error: unknown, message = causeOf(error).message): Error {
  return isCancellation(error) ? (error as Error) : ApplicationFailure.nonRetryable(message, causeOf(error).code);
}

/** For `catch`, where a failed step needs no clean-up. */
export function giveUp(error: unknown): never {
  throw failure(error);
}

/** Runs even when the workflow is being cancelled. Gives undefined if it fails. */
export function cleanUp<T>(work: () => Promise<T>): Promise<T | undefined> {
  return CancellationScope.nonCancellable(work).catch(() => undefined);
}

/** Gives a sentence for each channel that could not be reached; a dead mail server fails no job. */
export async function notify(message: Omit<Message, 'host'>): Promise<string[]> {
  return (await cleanUp(() => step('Notify').notify(message))) ?? ['The notification could not be sent.'];
}

/** Only the shape: activities check the signature. Any other error here would leave the run open, holding its id. */
export function requireSigned(signed: Signed<unknown> | undefined): void {
  if (typeof signed?.request === 'object' && signed.request !== null) return;
  throw ApplicationFailure.nonRetryable(
    'This workflow takes a signed request. Start it with the pgtide command.',
    'refused',
  );
}

/** Fails, and tells nobody else, if the command that began this run meant another cluster than the worker's. */
export async function requireBinding({ cluster, binding }: { cluster: string; binding?: Binding }): Promise<void> {
  await step('Check which cluster is meant', FEW_RETRIES).checkBinding(cluster, binding).catch(giveUp);
}

/** Any other error over a wrong input would leave the run open, holding its id. */
export function requireCluster(input: { cluster: string } | undefined): string {
  if (typeof input?.cluster === 'string') return input.cluster;
  throw ApplicationFailure.nonRetryable('This workflow needs the name of a cluster.', 'usage');
}
