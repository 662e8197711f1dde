// Finds the script that does its harm a few rows at a time: many small transactions of one shape, with no pause between.
import type { Catalog } from '../postgres/catalog/catalog';
import type { Lsn } from '../postgres/lsn';
import { type Moment, toIso } from '../text/moment';
import { describeLosses, type RawChange } from './classify';
import { DEFAULT_MIN_ROWS } from './filter';
import { holdsUserRows, type Loss } from './losses';
import type { RowCounts } from './open-transactions';
import { rootOf, shapeOf, tableOfFile } from './shape';
import type { TableChange, XidRange } from './types';

/** A longer pause ends a burst, and an incident. */
export const PAUSE: Moment = 5e6;
const MOST_RANGES = 12;
/** Less of a table is a day's ordinary work. Updates of more than this are those of rows that are written all the time. */
const SHARE = { least: 0.1, mostUpdated: 2 };

/** A burst has stopped after a pause of so many of its usual intervals. */
const SILENCE = { beats: 30, least: 0.2e6 };

export interface SmallCommit {
  xid: number;
  time: Moment;
  lsn: () => Lsn;
  tallies: RowCounts[];
}

/** What transactions that write these files in these ways do. */
interface Pattern {
  key: string;
  /** Each with the tally and the count that it takes its rows from. */
  tables: { id: string; table: TableChange; tally: number; kind: 'deleted' | 'updated' }[];
  describe: (commit: SmallCommit) => RawChange;
}

interface Run {
  first: RawChange;
  began: Moment;
  last: Moment;
  transactions: number;
  xids: XidRange[] | null;
  tables: Map<string, TableChange & { rows: number }>;
  /** No transaction of its shape was seen before it. */
  isNew: boolean;
}

export function addRange(ranges: XidRange[], [first, last]: XidRange): XidRange[] {
  const open = ranges.at(-1);
  if (open?.[1] === first - 1) open[1] = last;
  else ranges.push([first, last]);
  return ranges;
}

function patternOf(tallies: RowCounts[], catalog: Catalog): Pattern | null {
  const oid = tallies.find(({ database }) => database !== 0)?.database ?? 0;
  const database = catalog.opened.get(oid);
  if (!database) return null;
  const written = tallies.flatMap((counts, tally) => {
    const table = tableOfFile(counts, database);
    return table && holdsUserRows(table) ? [{ counts, tally, table, root: rootOf(table.oid, database) }] : [];
  });
  // What deletes from a table and inserts into it at once is an application's way of updating.
  const filled = new Set(written.filter(({ counts }) => counts.inserted > 0).map(({ root }) => root));
  const harmed = written.flatMap((write) =>
    (['deleted', 'updated'] as const)
      .filter((kind) => write.counts[kind] > 0 && !filled.has(write.root))
      .map((kind) => ({ ...write, kind })),
  );
  if (harmed.length === 0) return null;
  const losses = harmed.map(({ kind, table }): Loss => ({ kind, table, file: table.file, counted: 0 }));
  const describe = ({ xid, time, lsn, tallies: counts }: SmallCommit): RawChange =>
    describeLosses(
      { xid, time, lsn: lsn(), mayBeOlder: false, tallies: new Map(counts.map((row, at) => [String(at), row])) },
      catalog,
      oid,
      database,
      losses,
    );
  const { tables } = describe({ xid: 0, time: 0, lsn: () => 0n, tallies });
  return {
    key: `${oid} ${shapeOf(tallies, database)}`,
    tables: harmed.map(({ kind, table, tally }, at) => ({
      id: `${kind} ${table.oid}`,
      table: tables[at]!,
      tally,
      kind,
    })),
    describe,
  };
}

/** An application's updates look like a script's for as long as they go on, so those count only once they have stopped. */
function isHarmful({ tables, transactions, began, last }: Run, at: Moment): boolean {
  const hasStopped =
    at - last > Math.min(Math.max((SILENCE.beats * (last - began)) / transactions, SILENCE.least), PAUSE);
  const hurts = ({ kind, rows, tableRows }: TableChange & { rows: number }): boolean => {
    const share = rows / (tableRows ?? NaN);
    if (rows < DEFAULT_MIN_ROWS) return false;
    return kind === 'deleted'
      ? !(share < SHARE.least)
      : hasStopped && share >= SHARE.least && share <= SHARE.mostUpdated;
  };
  return transactions > 1 && [...tables.values()].some(hurts);
}

function changeOf({ first, last, transactions, xids, tables }: Run): RawChange {
  return structuredClone({ ...first, transactions, lastTime: toIso(last), xids, tables: [...tables.values()] });
}

export class Bursts {
  private patterns = new Map<string, Pattern | null>();
  /** The latest of each shape. */
  private readonly runs = new Map<string, Run>();
  private readonly ended: Run[] = [];

  /** Call it when a catalog has changed. */
  forgetPatterns(): void {
    if (this.patterns.size > 0) this.patterns = new Map();
  }

  add(commit: SmallCommit, catalog: Catalog): void {
    const { xid, time, tallies } = commit;
    let signature = '';
    for (const { database, file, deleted, updated, inserted } of tallies)
      signature += `${database}/${file}/${Math.sign(deleted)}${Math.sign(updated)}${Math.sign(inserted)} `;
    if (!this.patterns.has(signature)) this.patterns.set(signature, patternOf(tallies, catalog));
    const pattern = this.patterns.get(signature);
    if (!pattern) return;

    let run = this.runs.get(pattern.key);
    if (!run || time - run.last > PAUSE) {
      if (run && isHarmful(run, time)) this.ended.push(...this.withKin(run));
      run = {
        first: pattern.describe(commit),
        began: time,
        last: time,
        transactions: 0,
        xids: [],
        tables: new Map(),
        isNew: !run,
      };
      this.runs.set(pattern.key, run);
    }
    run.last = Math.max(run.last, time);
    run.transactions++;
    if (run.xids && addRange(run.xids, [xid, xid]).length > MOST_RANGES) run.xids = null;
    for (const { id, table, tally, kind } of pattern.tables) {
      if (!run.tables.has(id)) run.tables.set(id, { ...table, rows: 0 });
      run.tables.get(id)!.rows += tallies[tally]![kind];
    }
  }

  /** Those that have ended since the last call, and those that may still go on at that moment. */
  take(at: Moment): RawChange[] {
    const open = [...this.runs.values()].filter((run) => isHarmful(run, at)).flatMap((run) => this.withKin(run));
    return [...new Set([...this.ended.splice(0), ...open])].map(changeOf);
  }

  /** Not every row that a script deletes has children, so a few of its transactions have another shape. */
  private withKin(run: Run): Run[] {
    const isKin = (other: Run): boolean =>
      other.isNew &&
      other.began >= run.began - PAUSE &&
      other.last <= run.last + PAUSE &&
      other.first.databaseOid === run.first.databaseOid &&
      [...other.tables.keys()].some((id) => run.tables.has(id));
    return [run, ...[...this.runs.values()].filter(isKin)];
  }
}
