import { printable } from '../text/format';
import type { ListedChange } from './list';
import { qualifiedName } from './names';
import type { TableChange, TableName } from './types';

const MOST_TABLES = 5;

/** The harmed tables, with several members of one family under their parent. Null if one has no name. */
function tablesToRescue(tables: TableChange[]): string[] | null {
  const nameOf = ({ schema, name }: TableName): string => (name === null ? '' : qualifiedName({ schema, name }));
  const families = new Map<string, Set<string>>();
  for (const table of tables) {
    const root = nameOf(table.parents.at(-1) ?? table);
    families.set(root, (families.get(root) ?? new Set<string>()).add(nameOf(table)));
  }
  const names = [...families].flatMap(([root, members]) => (members.size > 1 ? [root] : [...members]));
  return names.includes('') ? null : names;
}

/** The arguments of the commands that undo a change. There is no rescue where it is not known what to dump. */
export function undoArguments(change: ListedChange): { restore: string[]; rescue: string[] | null } {
  const { xid, timeline, abandoned, database, kind } = change;
  const target = ['--before', String(xid), ...(abandoned ? ['--timeline', String(timeline)] : [])];
  const restore = ['restore', ...target];
  const tables = kind === 'database-dropped' ? [] : tablesToRescue(change.tables);
  if (database === null || tables === null) return { restore, rescue: null };
  const named = tables.length > MOST_TABLES ? [] : tables.flatMap((name) => ['--table', name]);
  return {
    restore,
    rescue: ['rescue', ...named, '--database', database, ...target, '--out', `rescued-${xid}.sql`].map(printable),
  };
}
