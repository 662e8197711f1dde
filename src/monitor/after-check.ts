import { refreshAgent } from '../archive/agent-settings';
import { type Context, homeOf } from '../cluster/context';
import { openLocalCluster } from '../cluster/open-store';
import { unfinishedRecovery } from '../cluster/unfinished-recovery';
import { summariseSeen } from './observe/archive';

/** What follows each check: a current WAL agent for a running server, and summaries that make planning quick. */
export async function refreshAgentAndSummaries(context: Context, { isRunning }: { isRunning: boolean }): Promise<void> {
  const { cluster } = context;
  const live = isRunning && !cluster.remote ? await openLocalCluster(cluster) : null;
  // A recovery has the agent and the processors to itself.
  if (await unfinishedRecovery(homeOf(cluster))) return;
  if (live) await refreshAgent(cluster, live);
  await summariseSeen(context);
}
