// Tells the work that is done again and again from what is unusual. Pure.
import { shortHash } from '../system/hash';
import { fromIso, type Moment } from '../text/moment';
import { PAUSE } from './bursts';
import { CAVEATS } from './classify';
import { DEFAULT_MIN_ROWS, familyOf } from './filter';
import { type Change, isCounted } from './types';

const HOUR: Moment = 3600e6;
const DAY = 24 * HOUR;

/** One time that a thing was done, in one transaction or in several. */
export interface Occasion {
  habit: string;
  from: Moment;
  to: Moment;
  rows: number | null;
}

/** The part of its tables that a delete or update hit: near 1 for a forgotten WHERE. Zero where their size is unknown. */
export function shareOf({ tables }: Change): number {
  return tables.reduce(
    (most, { kind, rows, tableRows }) =>
      Math.max(most, isCounted(kind) ? Math.min((rows ?? 0) / (tableRows ?? Infinity), 1) : 0),
    0,
  );
}

/** The same for the same harm to the same tables. A date in a name does not count, nor which of a table's partitions it was. */
function habitOf({ databaseOid, kind, tables, droppedSchemas, objects, transactions }: Change): string {
  const large = tables.filter((table) => !isCounted(table.kind) || (table.rows ?? 0) >= DEFAULT_MIN_ROWS);
  const families = (large.length > 0 ? large : tables).map((table) =>
    [familyOf(table), table.parents.length > 0, table.columns].join(),
  );
  const names = [...droppedSchemas, ...families, ...objects.map(({ schema, name }) => `${schema}.${name}`)];
  return shortHash(
    JSON.stringify([
      databaseOid,
      kind,
      transactions > 1,
      [...new Set(names.map((name) => name.replace(/\d{4}[\d_]*/g, '#')))].sort(),
    ]),
    16,
  );
}

/** Each change's occasion. One that takes a table piece by piece, or one partition after another, is a single occasion. */
function occasionsOf(changes: Change[]): Map<Change, Occasion & { isSteady: boolean }> {
  const latest = new Map<
    string,
    { occasion: Occasion & { isSteady: boolean }; names: Set<string>; wasUnderWay: boolean }
  >();
  return new Map(
    changes.map((change) => {
      const [habit, from, to] = [habitOf(change), fromIso(change.time), fromIso(change.lastTime)];
      const name = JSON.stringify([change.tables[0]?.name, change.droppedSchemas]);
      const isPiece =
        change.kind === 'large-objects-deleted' ||
        (isCounted(change.kind) && (change.transactions > 1 || shareOf(change) < 0.5));
      let open = latest.get(habit);
      const goesOn = open && from - open.occasion.to <= PAUSE && (isPiece || !open.names.has(name));
      if (!open || !goesOn) {
        open = {
          occasion: { habit, from, to, rows: null, isSteady: false },
          names: new Set(),
          wasUnderWay: change.caveats.includes(CAVEATS.tooEarly),
        };
        latest.set(habit, open);
      }
      const { occasion } = open;
      open.names.add(name);
      occasion.to = Math.max(occasion.to, to);
      if (change.rows !== null) occasion.rows = (occasion.rows ?? 0) + change.rows;
      // An application's own traffic never pauses: it was there while the backup ran, or has gone on for an hour.
      if (isPiece && (goesOn || change.transactions > 1))
        occasion.isSteady = open.wasUnderWay || occasion.to - occasion.from > HOUR;
      return [change, occasion];
    }),
  );
}

/** Two other times make a habit, and so does one at the same hour of another day. A far smaller one does not count. */
function isHabit(own: Occasion, all: Occasion[]): boolean {
  let others = 0;
  for (const other of all) {
    const apart = Math.abs(other.from - own.from);
    if (other === own || (own.rows !== null && other.rows !== null && other.rows * 10 < own.rows)) continue;
    if (++others > 1 || (apart > DAY / 2 && Math.abs(apart - Math.round(apart / DAY) * DAY) <= HOUR / 2)) return true;
  }
  return false;
}

/** `changes` are in commit order. `remembered` may repeat some of their occasions. Gives those of both as well. */
export function findRoutine(
  changes: Change[],
  remembered: Occasion[] = [],
): { routine: Set<Change>; steady: Set<Change>; occasions: Occasion[] } {
  const own = occasionsOf(changes);
  const byHabit = new Map<string, Occasion[]>();
  const add = (occasion: Occasion): unknown =>
    byHabit.get(occasion.habit)?.push(occasion) ?? byHabit.set(occasion.habit, [occasion]);
  for (const occasion of new Set(own.values())) add(occasion);
  const isRepeat = ({ habit, from, to }: Occasion): boolean =>
    byHabit.get(habit)?.some((other) => other.from <= to && from <= other.to) ?? false;
  for (const occasion of remembered.filter((other) => !isRepeat(other))) add(occasion);
  const routine = changes.filter(
    (change) => own.get(change)!.isSteady || isHabit(own.get(change)!, byHabit.get(own.get(change)!.habit)!),
  );
  return {
    routine: new Set(routine),
    steady: new Set(changes.filter((change) => own.get(change)!.isSteady)),
    occasions: [...byHabit.values()].flat().map(({ habit, from, to, rows }) => ({ habit, from, to, rows })),
  };
}
