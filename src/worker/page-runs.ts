import type { WorkflowExecutionInfo } from '@temporalio/client';
import { messageOf, PgtideError } from '../errors';
import type { RunInfo } from '../page/types';
import type { Service } from './duty';
import { runUrl } from './endpoint';

const MOST_RUNS = 10;
const PATIENCE_MS = 5000;
/** These run all the time, or only start another. */
const ROUTINE = ['archiveMonitor', 'mirror', 'scheduledJob'];

/** This host's latest runs. Temporal lists the open ones first. */
export async function recentRuns({ host, client, endpoint }: Service): Promise<RunInfo[]> {
  const query = [`TaskQueue = '${host.queue}'`, ...ROUTINE.map((type) => `WorkflowType != '${type}'`)].join(' AND ');
  const found: WorkflowExecutionInfo[] = [];
  await client
    .withDeadline(Date.now() + PATIENCE_MS, async () => {
      for await (const run of client.workflow.list({ query, pageSize: MOST_RUNS })) {
        if (found.push(run) === MOST_RUNS) break;
      }
    })
    .catch((error: unknown) => {
      throw new PgtideError('unavailable', messageOf((error as Error).cause ?? error));
    });
  return found.map(({ workflowId, runId, memo, status, startTime, closeTime }) => ({
    what: typeof memo?.what === 'string' ? memo.what : workflowId,
    state: status.name.toLowerCase().replaceAll('_', ' '),
    startedAt: startTime.toISOString(),
    endedAt: closeTime?.toISOString() ?? null,
    url: runUrl(endpoint, workflowId, runId),
  }));
}
