// What the old data needs before it starts again. None of it fails a rollback: each step gives notes instead.
import { escapeIdentifier } from 'pg';
import { messageOf, PgtideError } from '../../errors';
import { isRecovering } from '../../postgres/signal-files';
import type { Store } from '../../repository/store';
import { listSome, printable } from '../../text/format';
import type { Journal } from '../journal';
import { recordRollback } from '../record-timeline';
import { subscriptionAdvice } from '../replay/finish-database';
import { beginTimelineAbove } from './new-timeline';
import { runSingleUser } from './single-user';

export async function leaveAbandonedTimeline(journal: Journal, store: () => Promise<Store>): Promise<string[]> {
  const { plan, pgdata, leadsRollback } = journal;
  // A replica's data that is to lead needs a timeline of its own in any case.
  const mustPromote = leadsRollback && (isRecovering(pgdata) || journal.promoting);
  const abandons = journal.abandons ?? (mustPromote ? (journal.oldPosition?.timeline ?? plan.liveTimeline) : undefined);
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
    .then((open) => recordRollback(open, journal, timeline))
    .catch((error: unknown) =>
      notes.push(`The rollback could not be recorded in the repository; take a backup soon. ${messageOf(error)}`),
    );
  return notes;
}

/** The publisher has sent the recovered server changes that the old data lacks, and will not send them again. */
export async function disableSubscriptions(journal: Journal): Promise<string[]> {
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
