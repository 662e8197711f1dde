import { printable } from '../text/format';
import { CAVEATS } from './classify';
import type { Incident } from './incidents';
import { qualifiedName, quoted } from './names';
import type { ListedChange, TableChange, TableName } from './types';

const MOST_NAMES = 5;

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

/** The flags that choose what to dump; none for the whole database. Null where that is not known. */
function subjectOf({ kind, tables, droppedSchemas }: ListedChange): string[] | null {
  const flags = (flag: string, names: string[]): string[] =>
    names.length > MOST_NAMES ? [] : names.flatMap((name) => [flag, name]);
  if (kind === 'database-dropped' || (tables.length === 0 && droppedSchemas.length === 0)) return [];
  // Tables alone could not be loaded without their schema and its types.
  if (kind === 'schema-dropped')
    return tables.every((table) => table.kind === kind) ? flags('--schema', droppedSchemas.map(quoted)) : [];
  const names = tablesToRescue(tables);
  return names && flags('--table', names);
}

/** Where the ids are too many, a span of time and one transaction of each shape stand for them. */
function undoArguments({ changes, sum }: Incident): string[] | null {
  const { xids, kind, abandoned, caveats, time, lastTime } = sum;
  if (
    abandoned ||
    kind === 'database-dropped' ||
    caveats.includes(CAVEATS.tooEarly) ||
    caveats.includes(CAVEATS.unnamed)
  )
    return null;
  if (xids)
    return [
      'undo',
      ...xids.flatMap(([first, last]) =>
        last - first > 1 ? [`${first}-${last}`] : [...new Set([first, last])].map(String),
      ),
    ];
  const examples = new Map(changes.toReversed().map(({ shape, xid }) => [shape || xid, xid]));
  return [
    'undo',
    '--since',
    time,
    '--until',
    lastTime,
    ...[...examples.values()].reverse().flatMap((xid) => ['--like', String(xid)]),
  ];
}

export interface Suggestions<Command> {
  /** Null where an undo cannot help. */
  undo: Command | null;
  restore: Command;
  /** The same in place, putting back only the pages that changed. Null where there is no cluster to rewind. */
  rewind: Command | null;
  /** Null where it is not known what to dump. */
  rescue: Command | null;
}

/** For a cluster that cannot be recovered in place: a restore makes a copy, and a rewind gives null. Pure. */
export function withoutInPlace(words: string[], folder = 'recovered'): string[] | null {
  return words[0] !== 'restore' ? words : words.includes('--rewind') ? null : [...words, '--to', folder];
}

/** The arguments of the commands that take an incident back. */
export function suggestedArguments(incident: Incident, needsCopy = false): Suggestions<string[]> {
  const { xid, timeline, abandoned, database } = incident.sum;
  const target = ['--before', String(xid), ...(abandoned ? ['--timeline', String(timeline)] : [])];
  const restore = ['restore', ...target];
  const named = database === null ? null : subjectOf(incident.sum);
  return {
    undo: undoArguments(incident),
    restore: needsCopy ? withoutInPlace(restore, `recovered-${xid}`)! : restore,
    rewind: needsCopy ? null : [...restore, '--rewind'],
    rescue:
      named && ['rescue', ...named, '--database', database!, ...target, '--out', `rescued-${xid}.sql`].map(printable),
  };
}
