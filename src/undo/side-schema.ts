// `--into`: the old rows in tables of their own, and nothing else touched. Pure.
import type { UndoPlan } from './plan';
import type { Present } from './present';
import type { Past } from './past-file';
import { CREATE_PLAN, CREATE_UNMET } from './rows/match';
import { type Merge, planMerge } from './rows/merge';
import { staleWords } from './rows/type-parts';
import { inserts } from './rows/writes';
import { decide } from './schema/decide';
import { identifier, qualified } from './sql';

/** A table that the transactions emptied twice has its rows of both times there. */
export function planSideSchema(past: Past, present: Present, schema: string): UndoPlan {
  const histories = past.tables.filter(({ before }) => before);
  const isShared = (name: string): boolean => histories.filter(({ before }) => before!.name === name).length > 1;
  const merges = histories.map((history): Merge => {
    const { name, oid, columns } = history.before!;
    // Where a type is gone or altered, its values are kept as text.
    const plain = columns.map((column) => ({
      ...column,
      isGenerated: false,
      ...((!present.types.includes(column.typeOid) || staleWords(column, present).length > 0) && {
        type: 'text',
        cast: 'text',
      }),
    }));
    const merge = planMerge(
      { ...history, before: { ...history.before!, columns: plain }, after: null },
      null,
      decide({}, new Map()),
      false,
    );
    return { ...merge, final: { schema, name: isShared(name) ? `${oid}_${name}` : name } };
  });
  const create = ({ final, columns }: Merge): string =>
    `CREATE TABLE ${qualified(final)} (${columns.map(({ column }) => `${identifier(column.name)} ${column.type}`).join(', ')})`;
  return {
    stage: [],
    locks: [],
    check: [
      CREATE_PLAN,
      `INSERT INTO pgtide_plan (tab, id, final, active) SELECT tab, change, image, true FROM pgtide_image WHERE NOT is_new`,
      CREATE_UNMET,
    ],
    write: [
      `CREATE SCHEMA ${identifier(schema)}`,
      ...merges.flatMap((merge) => [create(merge), ...inserts(merge, past.major)]),
    ],
    merges,
    guards: [],
    objects: [],
    conflicts: [],
    warnings: ['Only the old rows are there, without indexes or constraints. Your own tables stay as they are.'],
  };
}
