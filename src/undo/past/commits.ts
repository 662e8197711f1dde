import { followWal, isCommit } from '../../history/follow-wal';
import { type Inventory, transactionsOf, type WalQuery } from '../../history/inventory';
import { segmentOf, type Lsn } from '../../postgres/lsn';
import type { Lineage } from '../../postgres/timeline-history';
import type { SegmentSummary, TransactionEnd } from '../../postgres/wal/types';
import { fromIso } from '../../text/moment';
import type { UndoRequest } from '../types';

/** The ids that must each have a commit. Within a range, the others may be subtransactions or have been rolled back. */
export function namedXids({ xids, like }: UndoRequest): number[] {
  return [...new Set([...xids.flat(), ...like])];
}

/** The commits from a position on that the request may mean, in order, and why the WAL ends if it does so too early. */
export function* findCommits(
  inventory: Inventory,
  lineage: Lineage,
  from: Lsn,
  { xids, span }: Pick<UndoRequest, 'xids' | 'span'>,
): WalQuery<{ commits: TransactionEnd[]; broken: string | null }> {
  const [since, until] = span ? [fromIso(span.since), fromIso(span.until)] : [-Infinity, Infinity];
  const mayHold = (ends: SegmentSummary['transactions']): boolean =>
    ends !== null &&
    (span
      ? ends.maxTime >= since && ends.minTime <= until
      : xids.some(([first, last]) => first <= ends.maxXid && last >= ends.minXid));
  const isMeant = ({ xid, time }: TransactionEnd): boolean =>
    span ? time >= since && time <= until : xids.some(([first, last]) => xid >= first && xid <= last);

  const first = segmentOf(from, inventory.system.segmentSize);
  const { scanned, stop } = yield* followWal(
    inventory,
    lineage,
    first,
    ({ summary }) => (summary.transactions?.minTime ?? -Infinity) > until,
  );
  const commits: TransactionEnd[] = [];
  for (const { name, summary } of scanned) {
    for (const end of mayHold(summary.transactions) ? yield* transactionsOf(inventory, name) : [])
      if (isCommit(end) && end.lsn >= from && isMeant(end)) commits.push(end);
  }
  return { commits, broken: 'name' in stop ? `WAL segment ${stop.name} ${stop.problem}` : null };
}
