import type { WorkflowExecutionInfo } from '@temporalio/client';
import { messageOf, PgtideError } from '../errors';
import type { RunInfo } from '../page/types';
import type { Service } from './duty';
import { runUrl } from './endpoint';
import { listJobs, LOOPS } from './jobs';

const MOST_RUNS = 10;
const PATIENCE_MS = 5000;

/** This host's open jobs, and then its latest runs that have ended. */
export async function recentRuns({ host, client, endpoint }: Service): Promise<RunInfo[]> {
  const routine = [...LOOPS, 'scheduledJob'].map((type) => `WorkflowType != '${type}'`);
  const query = [`TaskQueue = '${host.queue}'`, "ExecutionStatus != 'Running'", ...routine].join(' AND ');
  const found: WorkflowExecutionInfo[] = [];
  const jobs = await client
    .withDeadline(Date.now() + PATIENCE_MS, async () => {
      for await (const run of client.workflow.list({ query, pageSize: MOST_RUNS })) {
        if (found.push(run) === MOST_RUNS) break;
      }
      return listJobs(client, endpoint, host.queue);
    })
    .catch((error: unknown) => {
      throw new PgtideError('unavailable', messageOf((error as Error).cause ?? error));
    });
  const open = jobs.map(({ what, startedAt, url, state, step, progress }) => {
    const doing = [state === 'paused' && 'Paused', step, progress].filter(Boolean).join(' · ');
    return { what, state: 'running', startedAt, endedAt: null, url, doing };
  });
  const ended = found
    .slice(0, Math.max(MOST_RUNS - open.length, 0))
    .map(({ workflowId, runId, memo, status, startTime, closeTime }) => ({
      what: typeof memo?.what === 'string' ? memo.what : workflowId,
      state: status.name.toLowerCase().replaceAll('_', ' '),
      startedAt: startTime.toISOString(),
      endedAt: closeTime?.toISOString() ?? null,
      url: runUrl(endpoint, workflowId, runId),
    }));
  return [...open, ...ended];
}
