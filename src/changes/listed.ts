// What a change is to the cluster: on which timeline it lies, and whether it is routine, an undo, or undone. Pure.
import { inForce, type UndoRecord } from '../cluster/undo-records';
import { parseLsn } from '../postgres/lsn';
import { type Lineage, lineageHolds, tipOf } from '../postgres/timeline-history';
import type { BackupRecord } from '../repository/backups';
import { fromIso } from '../text/moment';
import { CAVEATS } from './classify';
import { findRoutine, type Occasion } from './routine';
import type { Change, ListedChange } from './types';

/** `backup` is the one that the changes were read from. */
export function noteTooEarly(changes: Change[], backup: BackupRecord): void {
  for (const { lsn, caveats } of changes) if (parseLsn(lsn) < parseLsn(backup.stopLsn)) caveats.push(CAVEATS.tooEarly);
}

/** `undos` are those of the live history. */
export function placeChanges(changes: Change[], lineage: Lineage, live: Lineage, undos: UndoRecord[]): ListedChange[] {
  const undoneBy = new Map(inForce(undos).flatMap(({ xid, undone }) => undone.map(({ lsn }) => [lsn, xid] as const)));
  return changes.map((change) => {
    const lsn = parseLsn(change.lsn);
    const { timeline } = lineage.findLast(({ begin }) => begin <= lsn) ?? tipOf(lineage);
    const abandoned = !lineageHolds(live, timeline, lsn + 1n);
    return {
      ...change,
      timeline,
      abandoned,
      routine: false,
      undoneBy: (!abandoned && undoneBy.get(change.lsn)) || null,
    };
  });
}

/**
 * Gives `changes` by commit time, less an application's own stream of small transactions. What was undone was no
 * routine, and teaches none.
 */
export function markRoutine(
  changes: ListedChange[],
  earlier: ListedChange[],
  remembered: Occasion[],
): { changes: ListedChange[]; occasions: Occasion[] } {
  const byTime = (list: ListedChange[]): ListedChange[] => list.toSorted((a, b) => fromIso(a.time) - fromIso(b.time));
  const telling = [...earlier, ...changes].filter(({ isUndo, undoneBy }) => !isUndo && undoneBy === null);
  const { routine, steady, occasions } = findRoutine(byTime(telling), remembered);
  const listed = byTime(changes).filter((change) => change.transactions === 1 || !steady.has(change));
  return { changes: listed.map((change) => ({ ...change, routine: routine.has(change) })), occasions };
}
