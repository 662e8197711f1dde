// Has PostgreSQL itself check, after the writes, each constraint of which the plan cannot be sure. Pure.
import { block, literal } from '../sql';
import type { Constraints } from './constraints';
import { type Scene, Side } from './side';

/** Runs the statement that `query` gives, if any, for its checks alone: its effects and its locks are taken back at once. */
function tryOut(name: string, query: string): string {
  return block(`DECLARE statement text := (${query}); found_wrong text; BEGIN
    IF statement IS NOT NULL THEN EXECUTE statement; RAISE SQLSTATE 'TIDE0'; END IF;
  EXCEPTION WHEN SQLSTATE 'TIDE0' THEN NULL;
    WHEN integrity_constraint_violation THEN GET STACKED DIAGNOSTICS found_wrong = PG_EXCEPTION_DETAIL;
      RAISE integrity_constraint_violation USING MESSAGE = ${literal(`the rows would break the constraint ${name}`)}, DETAIL = found_wrong;
  END`);
}

/** Each reads its whole table. A constraint that the undo has dropped or made again needs none. */
export function rechecks(
  scene: Scene,
  { uniques, foreignKeys }: Pick<Constraints, 'uniques' | 'foreignKeys'>,
): string[] {
  const isExact = (table: number, columns: string[]): boolean => Side.of(scene, table, columns)?.isExact ?? false;
  return [
    ...uniques
      .filter(({ isDeferrable }) => isDeferrable)
      .filter(
        ({ table, columns, isExclusion, nullsAreEqual }) => isExclusion || nullsAreEqual || !isExact(table, columns),
      )
      .map(({ oid, name }) =>
        tryOut(name, `SELECT 'REINDEX INDEX ' || oid::regclass FROM pg_class WHERE oid = ${oid} AND relkind = 'i'`),
      ),
    ...foreignKeys
      .filter((key) => key.asksMore || !isExact(key.child, key.childColumns) || !isExact(key.parent, key.parentColumns))
      .map(({ oid, name }) =>
        tryOut(
          name,
          `SELECT format('ALTER TABLE %s ADD %s', conrelid::regclass, pg_get_constraintdef(oid)) FROM pg_constraint WHERE oid = ${oid} AND convalidated`,
        ),
      ),
  ];
}
