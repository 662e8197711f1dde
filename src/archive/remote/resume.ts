// Where a stream begins.
import { refused } from '../../errors';
import {
  formatLsn,
  historyName,
  type Lsn,
  parseSegmentName,
  segmentOf,
  segmentStart,
  timelineOfName,
} from '../../postgres/lsn';
import { FILE_IS_GONE, type Replication, sqlStateOf } from '../../postgres/replication/connection';
import { fetchHistory } from '../../postgres/replication/wal-stream';
import { type Lineage, lineageOf, parseHistory, tipOf } from '../../postgres/timeline-history';
import type { Store } from '../../repository/store';
import { listHistories, listWal, OTHER_HISTORY_HINT, putWal, walFolderNames } from '../../repository/wal';

/** Stores the server's history files, before any WAL of its timeline. One that differs from the repository's is refused. */
export async function storeLineage(replication: Replication, store: Store, timeline: number): Promise<Lineage> {
  if (timeline === 1) return lineageOf(1, []);
  const bytes = await fetchHistory(replication, timeline);
  await putWal(store, historyName(timeline), bytes);
  const history = parseHistory(bytes.toString('latin1'));
  const stored = new Set((await listHistories(store)).map(({ name }) => timelineOfName(name)));
  for (const { timeline: ancestor } of history.filter((entry) => entry.timeline > 1 && !stored.has(entry.timeline))) {
    // A server that was made from a backup may lack an ancestor's file, and no recovery needs one.
    const file = await fetchHistory(replication, ancestor).catch(async (error: unknown) => {
      if (sqlStateOf(error) !== FILE_IS_GONE) throw error;
      await replication.rowsUntil('Z');
    });
    if (file) await putWal(store, historyName(ancestor), file);
  }
  return lineageOf(timeline, history);
}

/** How far the repository has the WAL of this lineage; null if it has none of it. */
export async function storedUntil(store: Store, lineage: Lineage): Promise<{ timeline: number; lsn: Lsn } | null> {
  const size = store.system.segmentSize;
  const folders = (await walFolderNames(store)).sort().reverse();
  for (const { timeline, end } of lineage.toReversed()) {
    for (const folder of folders.filter((name) => timelineOfName(name) === timeline)) {
      const ends = (await listWal(store, folder))
        .filter(({ kind }) => kind === 'segment' || kind === 'tail')
        .map(({ name, length = size }) => segmentStart(parseSegmentName(name, size).segment, size) + BigInt(length));
      if (ends.length === 0) continue;
      const lsn = ends.reduce((a, b) => (a > b ? a : b));
      return { timeline, lsn: end !== null && end < lsn ? end : lsn };
    }
  }
  return null;
}

/** A primary that has less WAL than the repository was put back from a snapshot, or is a copy. Pure. */
export function requireNotBehind(stored: { timeline: number; lsn: Lsn } | null, lineage: Lineage, flushed: Lsn): void {
  if (stored?.timeline !== tipOf(lineage).timeline || stored.lsn <= flushed) return;
  throw refused(
    `The server's WAL ends at ${formatLsn(flushed)}, but the repository has this timeline up to ${formatLsn(stored.lsn)}.`,
    OTHER_HISTORY_HINT,
  );
}

/** The segment that holds a position, on the timeline that wrote it. A stream always begins with a whole segment. Pure. */
export function startAt(lineage: Lineage, lsn: Lsn, segmentSize: number): { timeline: number; segment: number } {
  return { timeline: lineage.findLast(({ begin }) => begin <= lsn)!.timeline, segment: segmentOf(lsn, segmentSize) };
}
