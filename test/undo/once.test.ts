import type { UndoRecord } from '../../src/cluster/undo-records';
import { requireNotUndone } from '../../src/undo/once';

const commit = (xid: number) => ({ xid, lsn: `0/${xid}0` });
const wanted = (undone: number, tables: number[] | null = null) => ({ undone: [commit(undone)], tables });
const undo = (xid: number, undone: number, tables: number[] | null = null): UndoRecord => ({
  ...{ id: `${xid}`, timeline: 1, committed: true, restored: [] },
  ...commit(xid),
  ...wanted(undone, tables),
});

test('a transaction is never taken back twice, by way of however many undos', () => {
  const undos = [undo(2, 1), undo(3, 2), undo(4, 1)];
  expect(() => requireNotUndone(undos.slice(0, 2), wanted(1))).not.toThrow();
  expect(() => requireNotUndone(undos, wanted(1))).toThrow(/Transaction 1 .* by transaction 4/);
  expect(() => requireNotUndone(undos, wanted(3))).toThrow(/twice: 1 .* by transaction 4/);
  expect(() => requireNotUndone([...undos, undo(5, 4)], wanted(3))).not.toThrow();
});

test('an undo that was taken back in one table still holds in the others', () => {
  const undos = [undo(2, 1), undo(3, 2, [10])];
  expect(() => requireNotUndone(undos, wanted(1, [10]))).not.toThrow();
  for (const tables of [null, [11]])
    expect(() => requireNotUndone(undos, wanted(1, tables))).toThrow(/by transaction 2/);
  expect(() => requireNotUndone([undo(2, 1, [10])], wanted(1))).toThrow(/in some tables/);
});
