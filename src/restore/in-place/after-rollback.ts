// What the old data needs before it starts again. Outside a group, none of it fails a rollback: each step gives notes instead.
import { join } from 'node:path';
import { escapeIdentifier } from 'pg';
import { messageOf, PgtideError } from '../../errors';
import { readControl } from '../../postgres/control';
import { isHistoryName, timelineOfName } from '../../postgres/lsn';
import { isRecovering } from '../../postgres/signal-files';
import type { Store } from '../../repository/store';
import { listHistories } from '../../repository/wal';
import { namesIn } from '../../system/files';
import { listSome, printable } from '../../text/format';
import { liftFence } from '../group/fence';
import type { Journal } from '../journal';
import { recordRollback } from '../record-timeline';
import { subscriptionAdvice } from '../replay/finish-database';
import { beginTimelineAbove, endPromotion } from './new-timeline';
import { runSingleUser } from './single-user';

/** In a group, the replicas follow the highest timeline, whoever began it. And a replica's data needs one of its own to lead. */
async function timelineToLeave(
  { pgdata, abandons, leadsRollback }: Journal,
  store: () => Promise<Store>,
): Promise<number | undefined> {
  if (!leadsRollback) return abandons;
  const { timeline, state, version } = await readControl(pgdata);
  const stored = await store()
    .then(listHistories)
    .catch(() => []);
  const names = [...stored.map(({ name }) => name), ...(await namesIn(join(pgdata, version.walFolder)))];
  const highest = Math.max(timeline, abandons ?? 0, ...names.filter(isHistoryName).map(timelineOfName));
  const isReplica = isRecovering(pgdata) || state === 'archive-recovery' || state === 'shut-down-in-recovery';
  return isReplica || highest > timeline ? highest : abandons;
}

async function leaveAbandonedTimeline(journal: Journal, store: () => Promise<Store>): Promise<string[]> {
  const { plan, leadsRollback } = journal;
  const abandons = await timelineToLeave(journal, store);
  if (abandons === undefined) return [];
  const notes: string[] = [];
  let timeline = plan.liveTimeline;
  try {
    timeline = await beginTimelineAbove(journal, abandons, store);
    const standbys = plan.system.major < 12 ? " A standby needs recovery_target_timeline = 'latest' to follow it." : '';
    notes.push(
      `The old data goes on with timeline ${timeline}, so that nothing follows the abandoned timeline ${abandons}.${standbys}`,
    );
  } catch (error) {
    // The replicas would follow the abandoned timeline.
    if (leadsRollback)
      throw new PgtideError(
        'failed',
        `The old data cannot lead yet, since ${messageOf(error)}.`,
        'Mend that, and run "pgtide rollback" again.',
      );
    notes.push(
      `The old data keeps its timeline, since ${messageOf(error)}. Tools other than pgtide will follow the abandoned ` +
        `timeline ${abandons}, unless you set recovery_target_timeline = ${timeline} in them.`,
    );
  }
  await store()
    .then((open) => recordRollback(open, { ...journal, abandons }, timeline))
    .catch((error: unknown) =>
      notes.push(`The rollback could not be recorded in the repository; take a backup soon. ${messageOf(error)}`),
    );
  return notes;
}

/** The publisher has sent the recovered server changes that the old data lacks, and will not send them again. */
async function disableSubscriptions(journal: Journal): Promise<string[]> {
  const { subscribed = [], previous, pgdata } = journal;
  if (subscribed.length === 0) return [];
  const names = subscribed.map(({ name }) => printable(escapeIdentifier(name)));
  const sql = `UPDATE pg_catalog.pg_subscription SET subenabled = false WHERE oid IN (${subscribed.map(({ oid }) => oid).join()})`;
  const mayRun = (journal.leadsRollback ?? previous?.running) && !isRecovering(pgdata);
  const problem = mayRun
    ? await runSingleUser(journal, { default_transaction_read_only: 'off' }, sql).catch(messageOf)
    : 'The old server was not running.';
  const missed = 'The publisher will not send again what the recovered server received';
  return problem === ''
    ? [`${missed}, so pgtide has disabled these subscriptions: ${listSome(names)}. ${subscriptionAdvice(names[0]!)}`]
    : [
        `${missed}, and pgtide could not disable these subscriptions, so their tables will lack rows: ${listSome(names)}. ${problem}`,
      ];
}

/** Safe to repeat. The server is stopped. */
export async function prepareOldData(journal: Journal, store: () => Promise<Store>): Promise<string[]> {
  if (journal.leadsRollback) {
    await endPromotion(journal);
    await liftFence(journal.pgdata);
  }
  return [...(await leaveAbandonedTimeline(journal, store)), ...(await disableSubscriptions(journal))];
}
