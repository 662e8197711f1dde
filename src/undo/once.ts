// Makes sure that an undo is applied once: its record is written before the commit, and the WAL settles any doubt.
import { connectLive, primaryPosition } from '../cluster/connect';
import type { Context } from '../cluster/context';
import { type LiveCluster, openLiveCluster, ownWalFolders } from '../cluster/open-store';
import {
  inForce,
  readUndoRecords,
  removeUndoRecord,
  saveUndoRecord,
  type UndoRecord,
  undosOn,
} from '../cluster/undo-records';
import { PgtideError, refused } from '../errors';
import { lineageTo } from '../history/inventory';
import { loadArchive } from '../history/load';
import type { WalReader } from '../history/wal-reader';
import { type Connection, withConnection } from '../postgres/connection';
import { formatLsn, parseLsn } from '../postgres/lsn';
import { type Lineage, lineageHolds } from '../postgres/timeline-history';
import { pollUntil } from '../system/async';
import { findCommits } from './past/commits';

export interface LiveHistory {
  live: LiveCluster;
  reader: WalReader;
  lineage: Lineage;
  /** Oldest first. */
  undos: UndoRecord[];
}

/** A server that has lost its client may still be committing. */
async function awaitEnd({ cluster, job }: Context, { xid }: UndoRecord): Promise<void> {
  const isRunning = `EXISTS (SELECT FROM pg_locks WHERE locktype = 'transactionid' AND transactionid::text = $1 AND mode = 'ExclusiveLock')`;
  const ended = await withConnection(connectLive(cluster), (connection) =>
    pollUntil(async () => !(await connection.value<boolean>(isRunning, [xid])), {
      timeoutMs: 90_000,
      signal: job.signal,
    }),
  );
  if (!ended)
    throw new PgtideError('unavailable', `An earlier undo, transaction ${xid}, has not ended yet.`, 'Try again.');
}

/** The running server's history, with every undo whose outcome was unknown settled. */
export async function openLiveHistory(context: Context): Promise<LiveHistory> {
  const live = await openLiveCluster(context);
  const records = await readUndoRecords(live.home);
  const doubtful = records.filter(({ committed }) => !committed);
  for (const record of doubtful) await awaitEnd(context, record);
  const { reader, otherHistory, unreached } = await loadArchive(context, live.store, {
    walFolders: ownWalFolders(live),
    withMirror: true,
  });
  const { inventory } = reader;
  if (otherHistory)
    throw refused(
      `The server has another history than the repository, from WAL segment ${otherHistory} on.`,
      '"pgtide status" says what to do.',
    );
  if (!inventory.local?.running)
    throw new PgtideError(
      'unavailable',
      unreached ?? `Cluster ${context.cluster.name} has no primary that answers.`,
      unreached ? '"pgtide check" says what to do.' : 'Start PostgreSQL.',
    );
  const lineage = lineageTo(inventory, inventory.local.timeline);

  for (const record of doubtful) {
    const { xid, timeline, lsn } = record;
    const { commits, broken } = await reader.run(
      findCommits(inventory, lineageTo(inventory, timeline), parseLsn(lsn), { xids: [[xid, xid]] }),
    );
    if (commits.length > 0)
      await saveUndoRecord(live.home, Object.assign(record, { committed: true, lsn: formatLsn(commits[0]!.lsn) }));
    else if (!broken) await removeUndoRecord(live.home, record);
    else if (lineageHolds(lineage, timeline, parseLsn(lsn))) {
      const hint = `See whether its rows are there. If not, remove ${live.home}/pgtide/undone/${record.id}.json. If so, set "committed" to true in it.`;
      throw refused(`It is not known whether an earlier undo, transaction ${xid}, has committed: ${broken}.`, hint);
    }
  }
  return { live, reader, lineage, undos: undosOn(lineage, records) };
}

/** Refuses an undo after which a transaction would be taken back twice, as when it puts an older undo in force again. Pure. */
export function requireNotUndone(undos: UndoRecord[], wanted: Pick<UndoRecord, 'undone' | 'tables'>): void {
  const next: UndoRecord = { ...wanted, id: '', xid: 0, timeline: 0, lsn: 'FFFFFFFF/0', committed: true, restored: [] };
  for (const table of wanted.tables ?? [null, ...new Set(undos.flatMap(({ tables }) => tables ?? []))]) {
    const standing = inForce([...undos, next], table);
    const before = new Set(inForce(undos, table));
    const coming = new Set(standing.flatMap((undo) => (before.has(undo) ? [] : undo.undone.map(({ lsn }) => lsn))));
    for (const earlier of standing.filter((undo) => before.has(undo))) {
      const same = earlier.undone.find(({ lsn }) => coming.has(lsn));
      if (!same) continue;
      const isNamed = wanted.undone.some(({ lsn }) => lsn === same.lsn);
      const isPartial = table !== null && wanted.tables === null;
      throw refused(
        `${isNamed ? 'Transaction' : 'That would take back a transaction twice:'} ${same.xid} has been undone already${isPartial ? ' in some tables' : ''}, by transaction ${earlier.xid}.`,
        isPartial ? 'Name the other tables with --table.' : `To take that back, run: pgtide undo ${earlier.xid}`,
      );
    }
  }
}

/**
 * Commits, with the record on disk first. A later transaction is flushed before that, so no crash of the server can give
 * this one's id out again. `beforeCommit` is for what must be found after a crash.
 */
export async function commitOnce(
  { home, store }: LiveCluster,
  { session, other }: { session: Connection; other: Connection },
  fields: Omit<UndoRecord, 'xid' | 'timeline' | 'lsn' | 'committed'>,
  beforeCommit: (xid: number) => Promise<void>,
): Promise<number> {
  const xid = await session.value<number>('(txid_current() % 4294967296)::float8');
  await other.rows(`SELECT pg_logical_emit_message(true, 'pgtide', '')`);
  const { timeline, flushed } = (await primaryPosition(other, store.system))!;
  const record = { ...fields, xid, timeline, lsn: formatLsn(flushed - 1n), committed: false };
  await beforeCommit(xid);
  await saveUndoRecord(home, record);
  await session.rows('COMMIT');
  await saveUndoRecord(home, { ...record, committed: true });
  return xid;
}
