import { describeChange } from '../../src/changes/describe';
import { findIncidents } from '../../src/changes/incidents';
import { suggestedArguments } from '../../src/changes/suggest-commands';
import type { ChangeKind } from '../../src/changes/types';
import { changeAt } from '../page/support';
import { listed } from './support';

const SECOND = 1 / 3600;
let xid = 100;

/** So many hours ago, to all of a table's rows. */
function change(hours: number, kind: ChangeKind, name: string, rows = 5000) {
  const base = changeAt(hours, ++xid, kind, name);
  return { ...base, rows, tables: [{ ...base.tables[0]!, rows, tableRows: rows }] };
}

const routineOf = (...changes: ReturnType<typeof change>[]) =>
  listed(changes.slice(-1), changes.slice(0, -1))[0]!.routine;

test('a change is routine after two other occasions, or one at the same hour of another day', () => {
  const job = (hours: number, rows?: number) => change(hours, 'truncated', 'staging', rows);
  expect([
    routineOf(job(1)),
    routineOf(job(9), job(1)),
    routineOf(job(25.2), job(1)),
    routineOf(job(9), job(5), job(1)),
  ]).toEqual([false, false, true, true]);
  expect(routineOf(job(49, 300), job(25, 300), job(1))).toBe(false);
  expect(routineOf(...[49, 25, 1].map((hours, day) => change(hours, 'table-dropped', `load_2026121${day}`)))).toBe(
    true,
  );
});

test('tables that are dropped in one go are one incident, and a later drop is another', () => {
  const drops = [0, 1, 2, 60].map((second, at) => change(1 - second * SECOND, 'table-dropped', `orders_202${at}`));
  const [first, ...rest] = findIncidents(listed(drops));
  expect([first!.changes.length, rest.length]).toEqual([3, 1]);
  expect(describeChange(first!.sum)).toMatch(/orders_2020, .*orders_2021, .*orders_2022.*3 transactions in all/);
  expect(suggestedArguments(first!)).toMatchObject({
    undo: ['undo', `${drops[0]!.xid}-${drops[2]!.xid}`],
    restore: ['restore', '--before', `${drops[0]!.xid}`],
  });
});
