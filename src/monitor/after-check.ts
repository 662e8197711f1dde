import { refreshAgent } from '../archive/agent-settings';
import { offerWal } from '../archive/offer';
import { type Context, homeOf } from '../cluster/context';
import { openLocalCluster } from '../cluster/open-store';
import { unfinishedRecovery } from '../cluster/unfinished-recovery';
import { summariseSeen } from './observe/archive';
import { FULL_LOOK_EVERY_MS } from './timeouts';

const AS_CHECKED = { reuseMs: FULL_LOOK_EVERY_MS };

/** On a member of a group. The leader has the time between two checks to archive a segment itself. */
export async function offerMissingWal({ cluster }: Context): Promise<void> {
  if (await unfinishedRecovery(homeOf(cluster))) return;
  await offerWal(await openLocalCluster(cluster, AS_CHECKED), cluster.monitor.every);
}

/** What follows each check: a current WAL agent for a running server, and summaries that make planning quick. */
export async function refreshAgentAndSummaries(context: Context, { isRunning }: { isRunning: boolean }): Promise<void> {
  const { cluster } = context;
  const live = isRunning && !cluster.remote ? await openLocalCluster(cluster, AS_CHECKED) : null;
  // A recovery has the agent and the processors to itself.
  if (await unfinishedRecovery(homeOf(cluster))) return;
  if (live) await refreshAgent(cluster, live);
  await summariseSeen(context);
}
