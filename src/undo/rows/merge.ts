// How one table's old rows relate to what the table is today, and is to become. Pure.
import type { Decisions } from '../schema/decide';
import { type Column, hasSameType, type Layout, type TableHistory } from './layout';

/**
 * - kept: the undone transactions left the column itself alone
 * - retyped, restored, removed: they changed its type, dropped it, or added it
 * - later: someone has added it since
 */
type Role = 'kept' | 'retyped' | 'restored' | 'removed' | 'later';

export interface MergedColumn {
  /** Its place in a row's image. */
  slot: number;
  role: Role;
  /** As it is today, or else as it was. */
  column: Column;
  /** As it was before the undone transactions, if it was there. */
  old?: Column;
  /** Once the undo's DDL has run. */
  finalName: string;
  finalCast: string;
  /** Someone else has given it another type since. */
  wasRetypedSince: boolean;
}

export interface Merge {
  /** The table's OID at the time, which its images carry. */
  oid: number;
  /** Null for a table that is to be made again. */
  now: Layout | null;
  final: { schema: string; name: string };
  ancestors: number[];
  columns: MergedColumn[];
  /** The columns that tell its rows apart; null if none do. */
  key: MergedColumn[] | null;
  /** The undone transactions made it, so it goes. */
  isDropped: boolean;
  /** Columns are restored or retyped, so each old row is deleted before that DDL and inserted after it. */
  isRewritten: boolean;
  /** Several transactions wrote to it. */
  hasSteps: boolean;
}

export function withRoles({ columns }: Pick<Merge, 'columns'>, ...roles: Role[]): MergedColumn[] {
  return columns.filter(({ role, column }) => roles.includes(role) && !column.isGenerated);
}

function mergeColumns({ oid, before, after }: TableHistory, now: Layout | null, { change }: Decisions): MergedColumn[] {
  const [old, next, present] = [before?.columns ?? [], after?.columns ?? [], now?.columns ?? []];
  const numbered = (columns: Column[], { number }: Column): Column | undefined =>
    columns.find((other) => other.number === number);
  // A table or a column that an earlier undo has put back has other numbers.
  const today = (column: Column): Column | undefined =>
    (now?.oid === oid ? numbered(present, column) : undefined) ??
    present.find((other) => other.name === column.name && (now?.oid !== oid || !numbered(next, other)));
  const isRenaming = [...change.values()].some(({ kind }) => kind === 'name');

  const known = [...old, ...next.filter((column) => !numbered(old, column))].flatMap((then): MergedColumn[] => {
    const [was, became] = [numbered(old, then), numbered(next, then)];
    const column = became ? today(became) : then;
    if (!column) return [];
    const isSame = was && became && hasSameType(was, became);
    const role = !now
      ? 'kept'
      : !became
        ? 'restored'
        : !was
          ? before
            ? 'removed'
            : 'kept'
          : isSame
            ? 'kept'
            : 'retyped';
    const hasOldType = role === 'retyped' || (isRenaming && column.typeOid === then.typeOid);
    return [
      {
        slot: then.number,
        role,
        column,
        old: was,
        finalName: change.get(`column/${oid}/${then.number}/name`)?.name ?? column.name,
        finalCast: hasOldType ? then.cast : column.cast,
        wasRetypedSince: became !== undefined && became.type !== column.type,
      },
    ];
  });
  const firstFree = Math.max(0, ...[...old, ...next].map(({ number }) => number)) + 1;
  const later = present.filter((column) => !known.some((other) => other.column === column));
  return [
    ...known,
    ...later.map((column, at): MergedColumn => ({
      slot: firstFree + at,
      role: 'later',
      column,
      finalName: column.name,
      finalCast: column.cast,
      wasRetypedSince: false,
    })),
  ];
}

/** A key must have held all along, and must hold today. */
function chooseKey({ keys }: TableHistory, columns: MergedColumn[], now: Layout | null): MergedColumn[] | null {
  const usable = withRoles({ columns }, 'kept', 'retyped');
  for (const numbers of keys) {
    const key = numbers.flatMap((number) => usable.filter(({ slot }) => slot === number));
    const today = key.map(({ column }) => column.number).join();
    if (key.length === numbers.length && (!now || now.keys.some((other) => other.join() === today))) return key;
  }
  return null;
}

/** `now` is null only if the undo makes the table again. */
export function planMerge(history: TableHistory, now: Layout | null, decisions: Decisions, hasSteps: boolean): Merge {
  const { change, remove } = decisions;
  const layout = now ?? history.before!;
  const renamed = change.get(`relation/${history.oid}/name`);
  const schema = renamed?.schema ?? change.get(`schema/${layout.schemaOid}/name`)?.name ?? layout.schema;
  const columns = mergeColumns(history, now, decisions);
  return {
    oid: history.oid,
    now,
    final: { schema, name: renamed?.name ?? layout.name },
    ancestors: layout.ancestors,
    columns,
    key: chooseKey(history, columns, now),
    isDropped: remove.has(`relation/${history.oid}`),
    isRewritten: withRoles({ columns }, 'restored', 'retyped').length > 0,
    hasSteps,
  };
}
