import { ApplicationFailure } from '@temporalio/workflow';

/** Any other error over a wrong input would leave the run open, holding its id. */
export function requireCluster(input: { cluster: string } | undefined): string {
  if (typeof input?.cluster === 'string') return input.cluster;
  throw ApplicationFailure.nonRetryable('This workflow needs the name of a cluster.', 'usage');
}
