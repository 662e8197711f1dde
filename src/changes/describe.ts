import { formatBytes, plural, printable } from '../text/format';
import { qualifiedName, quoted } from './names';
import {
  type Change,
  CHANGE_KINDS,
  type ChangeKind,
  isCounted,
  type ListedChange,
  type TableChange,
  type TableName,
} from './types';

const MOST_NAMES = 6;

function label({ schema, name, file }: TableName & { file?: number }): string {
  if (name !== null) return qualifiedName({ schema, name });
  return file === undefined ? 'an unknown table' : `unknown file ${file}`;
}

function list(names: string[]): string {
  const rest = names.length - MOST_NAMES;
  return names.slice(0, MOST_NAMES).join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}

/** Partitions go under the table at the top of their family. */
function listTables(tables: TableChange[]): string {
  const families = new Map<string, string[]>();
  for (const table of tables) {
    const root = table.parents.at(-1);
    const members = families.get(label(root ?? table)) ?? [];
    families.set(label(root ?? table), members);
    if (root) members.push(label(table));
  }
  const names = [...families].map(([root, members]) => {
    if (members.length === 0) return root;
    if (tables.some((table) => label(table) === root)) return `${root} with ${plural(members.length, 'partition')}`;
    return `${members.length === 1 ? members[0] : plural(members.length, 'partition')} of ${root}`;
  });
  return list(names);
}

function clause(change: Change, kind: ChangeKind, tables: TableChange[]): string {
  if (kind === 'large-objects-deleted') return `removed ${plural(change.largeObjects, 'large object')}`;
  if (kind === 'object-dropped' || kind === 'object-replaced') {
    const objects = change.objects
      .filter((object) => object.kind === kind)
      .map((object) => `${object.type} ${label(object)}`);
    return `${kind === 'object-dropped' ? 'dropped' : 'changed'} ${list([...new Set(objects)])}`;
  }
  if (kind === 'column-dropped' || kind === 'column-retyped') {
    const columns = [...new Set(tables.flatMap((table) => table.columns ?? []))].map(quoted);
    return `${kind === 'column-dropped' ? 'dropped' : 'retyped'} column${columns.length > 1 ? 's' : ''} ${list(columns)} of ${listTables(tables)}`;
  }
  const rows = tables.reduce((sum, table) => sum + (table.rows ?? 0), 0);
  const names = listTables(tables);
  if (isCounted(kind)) return `${kind} ${plural(rows, 'row')} ${kind === 'deleted' ? 'from' : 'in'} ${names}`;
  const bytes = tables.reduce((sum, table) => sum + (table.tableBytes ?? 0), 0);
  const size = rows > 0 ? ` (about ${plural(rows, 'row')}, ${formatBytes(bytes)})` : '';
  const contents = (names && ` with ${names}`) + size;
  if (kind === 'database-dropped') {
    const name = change.database === null ? `of OID ${change.databaseOid}` : quoted(change.database);
    return `dropped database ${name}${contents}`;
  }
  if (kind === 'schema-dropped') return `dropped schema ${list(change.droppedSchemas.map(quoted))}${contents}`;
  if (kind === 'unknown') return `dropped, truncated or rewrote ${names}`;
  return `${kind === 'truncated' ? 'truncated' : 'dropped table'} ${names}${size}`;
}

/** What happened, on one line that is safe for a terminal. A page must still escape it. */
export function describeChange(change: Change): string {
  const clauses = CHANGE_KINDS.flatMap((kind) => {
    const tables = change.tables.filter((table) => table.kind === kind);
    const isOther =
      kind === 'large-objects-deleted'
        ? change.largeObjects > 0
        : change.objects.some((object) => object.kind === kind);
    return tables.length > 0 || isOther || kind === change.kind ? [clause(change, kind, tables)] : [];
  });
  const many = change.transactions > 1 ? ` (${plural(change.transactions, 'transaction')} in all)` : '';
  return printable(clauses.join('; ') + many);
}

/** Why a change is not taken for an accident; empty if it may be one. */
export function describeStanding({ routine, isUndo, undoneBy }: ListedChange): string {
  return undoneBy !== null ? `undone by ${undoneBy}` : isUndo ? 'an undo' : routine ? 'routine' : '';
}
