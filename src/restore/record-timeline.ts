import type { Context } from '../cluster/context';
import { reached } from '../cluster/journals';
import { recordTimeline, type TimelineRecord } from '../repository/records/timelines';
import type { Store } from '../repository/store';
import { namesIn } from '../system/files';
import { now, toIso } from '../text/moment';
import { walFolderOf } from './files/unarchived-wal';
import { isReplica, type Journal, openStoreOf } from './journal';

/** Records that a recovery's timeline is the live one. A copy's never is. */
export async function claimTimeline(store: Store, { id, plan, request, newTimeline }: Journal): Promise<void> {
  if (request.copy || !newTimeline) return;
  await recordTimeline(store, {
    recovery: id,
    kind: 'recovery',
    at: toIso(now()),
    timeline: newTimeline,
    abandons: plan.liveTimeline,
    reason: request.reason ?? null,
  });
}

/** The record that makes the timeline from before a recovery the live one again. Null if the recovery began none. */
export async function abandonmentOf(journal: Journal, kind: TimelineRecord['kind']): Promise<TimelineRecord | null> {
  const { id, plan, request, newTimeline } = journal;
  if (request.copy || (isReplica(journal) && !journal.leadsRollback) || !reached(journal, 'startable')) return null;
  const histories = (await namesIn(walFolderOf(journal))).filter((name) => name.endsWith('.history'));
  const abandons = Math.max(newTimeline ?? 0, ...histories.map((name) => parseInt(name, 16)));
  if (abandons <= Math.max(plan.timeline, plan.liveTimeline)) return null;
  return { recovery: id, kind, at: toIso(now()), timeline: plan.liveTimeline, abandons, reason: null };
}

/** Records a rollback. `timeline` is the one that the old data goes on with. */
export async function recordRollback(store: Store, { id, abandons }: Journal, timeline: number): Promise<void> {
  await recordTimeline(store, {
    recovery: id,
    kind: 'rollback',
    at: toIso(now()),
    timeline,
    abandons: abandons ?? null,
    reason: null,
  });
}

/** Records that the timeline from before a failed recovery is the live one, so that no later plan follows the recovery's. */
export async function abandonTimeline({ cluster }: Context, journal: Journal): Promise<void> {
  const record = await abandonmentOf(journal, 'failure');
  if (record) await recordTimeline(await openStoreOf(cluster, journal), record);
}
