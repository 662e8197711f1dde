// Which row versions an undo needs, and between which WAL positions each can be seen.
import { join } from 'node:path';
import { blockAt, itemAt } from '../../postgres/wal/row-writes';
import { Numbers } from '../../system/numbers';

/** One file of a table, between two moments at which the table is read whole or the file is removed. */
export interface Stretch {
  table: number;
  file: number;
  from: number;
  until: number;
}

/** A transaction's number in commit order, and where its commit record begins and ends. */
export interface Commit {
  order: number;
  lsn: number;
  end: number;
}

/** Versions that differ only in their row. One large statement makes two cohorts, so a version takes few bytes. */
export interface Cohort {
  stretch: Stretch;
  order: number;
  /** Rows as they were after a change, and not before it. */
  isNew: boolean;
  from: number;
  until: number;
}

/** A row as it was before a change, or after it. */
export interface Version {
  cohort: Cohort;
  position: number;
  change: number;
}

/** By block and item: a new version's number plus 1, or minus that of a write by someone else. */
type Pages = Map<number, Int32Array>;

/** The cohort of a version that a later write of the undone transactions has replaced. */
const UNNEEDED = 0;

/**
 * Follows the writes to rows in WAL order. A change runs from an old version to a new one, and either may be missing.
 * Where the undone transactions write a row again, with nobody between, the change grows and its middle is never read.
 */
export class RowVersions {
  private readonly open = new Map<number, { stretch: Stretch; pages: Pages; lastCohorts: [number, number] }>();
  private readonly floors = new Map<number, number>();
  private readonly cohorts: (Cohort | null)[] = [null];
  private readonly lists: Numbers[] = [];
  private readonly othersLsns: Numbers;
  private changes = 0;
  // By version:
  private readonly position: Numbers;
  private readonly change: Numbers;
  private readonly cohort: Numbers;

  /** `tables` are by file. What grows with the number of rows is kept on disk, in `folder`, until `close`. */
  constructor(
    readonly tables: Map<number, number>,
    private readonly folder: string,
  ) {
    [this.othersLsns, this.position, this.change, this.cohort] = [this.list(), this.list(), this.list(), this.list()];
  }

  close(): void {
    for (const list of this.lists.splice(0)) list.close();
  }

  /** Gives the first of so many numbers for changes that are read in another way. */
  reserve(count: number): number {
    return (this.changes += count) - count;
  }

  /** A write by one of the undone transactions. A position of zero stands for no row. Gives its change, which `moved` continues in another file. */
  undone({ order, lsn, end }: Commit, file: number, from: number, to: number, moved?: number): number {
    const known = this.find(file, from);
    const change = known > 0 ? this.change.get(known - 1) : (moved ?? this.changes++);
    if (known > 0) this.cohort.set(known - 1, UNNEEDED);
    else if (from !== 0) {
      const written = known < 0 ? this.othersLsns.get(-known - 1) : 0;
      this.add(from, change, this.cohortOf(file, order, false, written, lsn));
    }
    if (to !== 0) this.note(file, to, this.add(to, change, this.cohortOf(file, order, true, end, Infinity)) + 1);
    return change;
  }

  /** A write by anyone else, at this WAL position. It may yet be rolled back, so it only narrows when a row is read. */
  other(lsn: number, file: number, from: number, to: number): void {
    const known = this.find(file, from);
    const cohort = known > 0 ? this.cohorts[this.cohort.get(known - 1)] : null;
    if (cohort?.until === Infinity)
      this.cohort.set(known - 1, this.cohorts.push({ ...cohort, until: Math.max(lsn, cohort.from) }) - 1);
    if (to !== 0) this.note(file, to, -this.othersLsns.push(lsn + 1) - 1);
  }

  /** The rows of this file so far must be read by `lsn`, and later ones only after it. */
  interrupt(file: number, lsn: number): void {
    const open = this.open.get(file);
    if (open) open.stretch.until = lsn;
    this.open.delete(file);
    this.floors.set(file, lsn + 1);
  }

  version(number: number): Version {
    const position = this.position.get(number);
    return { cohort: this.cohorts[this.cohort.get(number)]!, position, change: this.change.get(number) };
  }

  /** Call it once, after the last write. Gives each cohort with its versions. None is to be read after `end`. */
  finish(end: number): Map<Cohort, Iterable<number>> {
    this.open.clear();
    const starts = new Uint32Array(this.cohorts.length + 1);
    for (let version = 0; version < this.cohort.length; version++) starts[this.cohort.get(version) + 1]!++;
    for (let number = 1; number < starts.length; number++) starts[number]! += starts[number - 1]!;
    const [sorted, next] = [this.list(), starts.slice()];
    for (let version = 0; version < this.cohort.length; version++)
      sorted.set(next[this.cohort.get(version)]!++, version);
    function* between(first: number, last: number): Generator<number> {
      for (let at = first; at < last; at++) yield sorted.get(at);
    }
    const members = new Map<Cohort, Iterable<number>>();
    this.cohorts.forEach((cohort, number) => {
      if (!cohort || starts[number] === starts[number + 1]) return;
      cohort.from = Math.max(cohort.from, cohort.stretch.from);
      cohort.until = Math.min(cohort.until, cohort.stretch.until, end);
      members.set(cohort, between(starts[number]!, starts[number + 1]!));
    });
    return members;
  }

  private list(): Numbers {
    this.lists.push(new Numbers(join(this.folder, 'numbers')));
    return this.lists.at(-1)!;
  }

  private openFile(file: number): NonNullable<ReturnType<RowVersions['open']['get']>> {
    if (!this.open.has(file)) {
      const stretch = { table: this.tables.get(file)!, file, from: this.floors.get(file) ?? 0, until: Infinity };
      this.open.set(file, { stretch, pages: new Map(), lastCohorts: [UNNEEDED, UNNEEDED] });
    }
    return this.open.get(file)!;
  }

  private cohortOf(file: number, order: number, isNew: boolean, from: number, until: number): number {
    const { stretch, lastCohorts } = this.openFile(file);
    const side = isNew ? 1 : 0;
    const last = this.cohorts[lastCohorts[side]];
    if (last?.order !== order || last.from !== from)
      lastCohorts[side] = this.cohorts.push({ stretch, order, isNew, from, until }) - 1;
    return lastCohorts[side];
  }

  private find(file: number, position: number): number {
    return this.open.get(file)?.pages.get(blockAt(position))?.[itemAt(position)] ?? 0;
  }

  private note(file: number, position: number, value: number): void {
    const { pages } = this.openFile(file);
    let items = pages.get(blockAt(position));
    if (!items || items.length <= itemAt(position)) {
      const larger = new Int32Array(Math.max(2 ** Math.ceil(Math.log2(itemAt(position) + 1)), 16));
      larger.set(items ?? []);
      pages.set(blockAt(position), (items = larger));
    }
    items[itemAt(position)] = value;
  }

  private add(position: number, change: number, cohort: number): number {
    this.position.push(position);
    this.change.push(change);
    return this.cohort.push(cohort);
  }
}
