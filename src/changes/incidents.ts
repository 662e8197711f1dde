// Groups the unusual changes into incidents, and ranks those. Pure.
import { fromIso } from '../text/moment';
import { addRange, PAUSE } from './bursts';
import { familyOf, isSmall, summed } from './filter';
import { shareOf } from './routine';
import {
  type Change,
  CHANGE_KINDS,
  type ChangeKind,
  isCounted,
  type ListedChange,
  type TableChange,
  type XidRange,
} from './types';

// A point stands for ten times the rows.
const GRAVITY: Record<ChangeKind, number> = {
  'database-dropped': 8,
  'schema-dropped': 7,
  'table-dropped': 6,
  truncated: 6,
  'column-dropped': 5,
  unknown: 3,
  'large-objects-deleted': 3,
  deleted: 2,
  updated: 1,
  'column-retyped': 1,
  'object-dropped': 2,
  'object-replaced': 0.5,
};
const WHOLE_TABLE = 4;

/** Changes that belong together. `sum` is all of them as one, which begins with the first. */
export interface Incident {
  changes: ListedChange[];
  sum: ListedChange;
}

function harmOf(change: Change): number {
  const { kind, tables, caveats, objects, largeObjects, rows } = change;
  const isEmpty = tables.length + caveats.length + objects.length + largeObjects === 0;
  return isEmpty
    ? 0
    : GRAVITY[kind] +
        Math.log10(1 + (rows ?? 0) + largeObjects) +
        WHOLE_TABLE * (isCounted(kind) ? shareOf(change) : 0);
}

/** The latest wins a tie. */
function worstOf<Item>(items: Item[], changeOf: (item: Item) => Change): Item | null {
  return items.reduce<Item | null>(
    (worst, item) => (worst && harmOf(changeOf(worst)) > harmOf(changeOf(item)) ? worst : item),
    null,
  );
}

function sumOf(changes: ListedChange[]): ListedChange {
  const tables = new Map<string, TableChange>();
  for (const table of changes.flatMap((change) => change.tables)) {
    const key = JSON.stringify([table.kind, table.schema, table.name ?? table.file, table.columns]);
    const known = tables.get(key);
    tables.set(key, known && isCounted(table.kind) ? { ...known, rows: known.rows! + table.rows! } : (known ?? table));
  }
  const ranges = changes.flatMap(({ xids }) => xids ?? []).sort(([a], [b]) => a - b);
  return summed({
    ...changes[0]!,
    kind: CHANGE_KINDS.find((kind) => changes.some((change) => change.kind === kind))!,
    transactions: changes.reduce((sum, { transactions }) => sum + transactions, 0),
    lastTime: changes
      .map(({ lastTime }) => lastTime)
      .sort()
      .at(-1)!,
    xids: changes.every(({ xids }) => xids) ? ranges.reduce(addRange, [] as XidRange[]) : null,
    tables: [...tables.values()],
    objects: changes.flatMap(({ objects }) => objects),
    largeObjects: changes.reduce((sum, { largeObjects }) => sum + largeObjects, 0),
    droppedSchemas: changes.flatMap(({ droppedSchemas }) => droppedSchemas),
    caveats: [...new Set(changes.flatMap(({ caveats }) => caveats))],
  });
}

/** Nothing that is routine, that is an undo, or that has been undone. */
export function isUnusual({ routine, isUndo, undoneBy }: ListedChange): boolean {
  return !routine && !isUndo && undoneBy === null;
}

/**
 * A change joins an incident of its database if it follows it without a pause. One that began while the incident was long
 * under way must harm the same table too. A dropped database, and a change that is small, stand alone.
 */
export function findIncidents(changes: ListedChange[]): Incident[] {
  type Group = { changes: ListedChange[]; until: number; families: Set<string> };
  const [groups, open] = [[] as Group[], new Map<string, Group[]>()];
  for (const change of changes.filter(isUnusual)) {
    const [from, families] = [fromIso(change.time), change.tables.map(familyOf)];
    const standsAlone = change.kind === 'database-dropped' || isSmall(change);
    const place = `${change.databaseOid} ${change.timeline} ${change.abandoned}`;
    const near = standsAlone ? [] : (open.get(place) ?? []).filter(({ until }) => from - until <= PAUSE);
    let group = near.find((other) => other.until <= from || families.some((family) => other.families.has(family)));
    if (!group) groups.push((group = { changes: [], until: 0, families: new Set() }));
    if (!standsAlone) open.set(place, [...new Set([...near, group])]);
    group.changes.push(change);
    group.until = Math.max(group.until, fromIso(change.lastTime));
    for (const family of families) group.families.add(family);
  }
  return groups.map((group) => ({ changes: group.changes, sum: sumOf(group.changes) }));
}

/** The one most likely to be an accident: graver and larger ones first, and an abandoned one only if there is no other. */
export function likeliestIncident(changes: ListedChange[]): (Incident & { worst: ListedChange }) | null {
  const incidents = findIncidents(changes);
  const live = incidents.filter(({ sum }) => !sum.abandoned);
  const incident = worstOf(live.length > 0 ? live : incidents, ({ sum }) => sum);
  return incident && { ...incident, worst: worstOf(incident.changes, (change) => change)! };
}
