import { readFile } from 'node:fs/promises';
import { listLocalWal } from '../../archive/local-wal';
import { type Context, pgdataOf } from '../../cluster/context';
import { currentJournal, readJournals } from '../../cluster/journals';
import { isCommit } from '../../history/follow-wal';
import { parseLsn, parseSegmentName, segmentOf, timelineOfName } from '../../postgres/lsn';
import { scanSegment } from '../../postgres/wal/scan';
import { unlessAbsent } from '../../system/files';
import { formatMoment, fromIso } from '../../text/moment';
import { walFolderOf } from '../files/unarchived-wal';
import { isReplica, type Journal } from '../journal';

/**
 * Says what a rollback would set aside; null if nothing was committed since the recovery let users in. It reads only the
 * server's own WAL, since a rollback works with the repository down.
 */
export async function describeNewerCommits({ cluster }: Context, { id }: { id: string }): Promise<string | null> {
  const journal = currentJournal(await readJournals<Journal>(pgdataOf(cluster)));
  // Until an interrupted rollback has moved the WAL, someone may have started the recovered server again.
  const mayHaveRun =
    journal?.phase === 'open' ||
    (journal?.phase === 'undoing' && journal.openedAt !== undefined && journal.moves[0]?.state === 'done');
  if (journal?.id !== id || !mayHaveRun || journal.request.delta || isReplica(journal)) return null;
  const { plan, openedAt, newTimeline = 0 } = journal;
  const { system } = plan;
  const ended = openedAt ? `The recovery ended at ${formatMoment(openedAt)}. ` : '';
  const consequence =
    `A rollback takes them out of the database, and keeps them ${journal.rewind ? 'only in the WAL, which lacks rows of unlogged tables and ALTER SYSTEM settings' : 'in a folder that "pgtide accept" deletes'}. ` +
    'Sequences go back with them, so ids that users hold may be given out again. Subscriptions that are running will be disabled.';
  const fork = parseLsn(plan.endLsn);
  const { segments } = await listLocalWal(system, walFolderOf(journal));
  let oldest = Infinity;
  for (const { name, path } of segments.filter(({ name }) => timelineOfName(name) >= newTimeline).reverse()) {
    const { segment } = parseSegmentName(name, system.segmentSize);
    const bytes = await unlessAbsent(readFile(path));
    if (!bytes) break;
    const { transactions } = await scanSegment(system, segment, bytes, () => Promise.resolve(null));
    const last = transactions.findLast((end) => isCommit(end) && end.lsn >= fork);
    // What pgtide itself committed before it let users in does not count.
    if (last && openedAt && last.time < fromIso(openedAt)) return null;
    if (last)
      return `${ended}There have been commits since the recovery, the last at ${formatMoment(last.time)}. ${consequence}`;
    oldest = segment;
  }
  return oldest <= (journal.openedIn ?? segmentOf(fork, system.segmentSize))
    ? null
    : `${ended}There may have been commits since the recovery. ${consequence}`;
}
