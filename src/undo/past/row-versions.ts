// Which row versions an undo needs, and between which WAL positions each can be seen. Pure.
import { blockAt, itemAt } from '../../postgres/wal/row-writes';

/** A growing list of numbers, at eight bytes each. */
class Numbers {
  values = new Float64Array(1024);
  length = 0;

  push(value: number): number {
    if (this.length === this.values.length) {
      const larger = new Float64Array(Math.ceil(this.length * 1.5));
      larger.set(this.values);
      this.values = larger;
    }
    this.values[this.length] = value;
    return this.length++;
  }
}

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

/** A row as it was before a change, or after it. */
export interface Version {
  stretch: Stretch;
  position: number;
  change: number;
  order: number;
  isNew: boolean;
}

const NONE = -1;

/**
 * Follows the writes to rows in WAL order. A change runs from an old version to a new one, and either may be missing.
 * Where the undone transactions write a row again, with nobody between, the change grows and its middle is never read.
 */
export class RowVersions {
  private readonly stretches: Stretch[] = [];
  private readonly open = new Map<number, { number: number; pages: Map<number, number[]> }>();
  private readonly floors = new Map<number, number>();
  private changes = 0;
  // By version:
  private readonly stretch = new Numbers();
  private readonly position = new Numbers();
  private readonly from = new Numbers();
  private readonly until = new Numbers();
  /** Twice its change, plus 1 for a new version. `NONE` if it is not needed. */
  private readonly role = new Numbers();
  private readonly order = new Numbers();

  /** `tables` are by file. */
  constructor(private readonly tables: Map<number, number>) {}

  /** Gives the first of so many numbers for changes that are read in another way. */
  reserve(count: number): number {
    return (this.changes += count) - count;
  }

  /** A write by one of the undone transactions. A position of zero stands for no row. */
  undone({ order, lsn, end }: Commit, file: number, from: number, to: number): void {
    const old = from === 0 ? NONE : (this.find(file, from) ?? this.add(file, from, 0));
    const role = this.role.values[old] ?? NONE;
    const goesOn = role % 2 === 1;
    const change = goesOn ? (role - 1) / 2 : this.changes++;
    if (goesOn) this.role.values[old] = NONE;
    else if (old !== NONE) this.need(old, change * 2, order, lsn);
    if (to !== 0) this.need(this.add(file, to, end), change * 2 + 1, order, Infinity);
  }

  /** A write by anyone else, at this WAL position. It may yet be rolled back, so it only narrows when a row is read. */
  other(lsn: number, file: number, from: number, to: number): void {
    const old = from === 0 ? undefined : this.find(file, from);
    if (old !== undefined && this.role.values[old]! % 2 === 1)
      this.until.values[old] = Math.min(this.until.values[old]!, Math.max(lsn, this.from.values[old]!));
    if (to !== 0) this.add(file, to, lsn + 1);
  }

  /** The rows of this file so far must be read by `lsn`, and later ones not before `end`. */
  interrupt(file: number, lsn: number, end: number): void {
    const stretch = this.stretches[this.open.get(file)?.number ?? NONE];
    if (stretch) stretch.until = lsn;
    this.open.delete(file);
    this.floors.set(file, end);
  }

  version(number: number): Version {
    const role = this.role.values[number]!;
    return {
      stretch: this.stretches[this.stretch.values[number]!]!,
      position: this.position.values[number]!,
      change: Math.floor(role / 2),
      order: this.order.values[number]!,
      isNew: role % 2 === 1,
    };
  }

  /** Call it once, after the last write. No version is read after `end`. */
  schedule(end: number): Schedule {
    const [from, until] = [this.from.values, this.until.values];
    const needed = new Int32Array(this.role.length)
      .map((_, number) => number)
      .filter((number) => this.role.values[number] !== NONE);
    for (const number of needed) {
      const stretch = this.stretches[this.stretch.values[number]!]!;
      from[number] = Math.max(from[number]!, stretch.from);
      until[number] = Math.min(until[number]!, stretch.until, end);
    }
    this.open.clear();
    return new Schedule(needed, from, until);
  }

  private need(version: number, role: number, order: number, until: number): void {
    this.role.values[version] = role;
    this.order.values[version] = order;
    this.until.values[version] = until;
  }

  private find(file: number, position: number): number | undefined {
    return this.open.get(file)?.pages.get(blockAt(position))?.[itemAt(position)];
  }

  private add(file: number, position: number, from: number): number {
    let open = this.open.get(file);
    if (!open) {
      const stretch = { table: this.tables.get(file)!, file, from: this.floors.get(file) ?? 0, until: Infinity };
      this.open.set(file, (open = { number: this.stretches.push(stretch) - 1, pages: new Map() }));
    }
    const page = open.pages.get(blockAt(position)) ?? [];
    open.pages.set(blockAt(position), page);
    this.stretch.push(open.number);
    this.position.push(position);
    this.from.push(from);
    this.until.push(Infinity);
    this.order.push(0);
    return (page[itemAt(position)] = this.role.push(NONE));
  }
}

/**
 * Says where replay must stop next, so that it stops as seldom as can be. An old version may be missing at an early
 * stop, since whoever wrote it has not committed yet. It is then tried again at each later one.
 */
export class Schedule {
  private readonly byFrom: Int32Array;
  private readonly byUntil: Int32Array;
  private readonly isRead: Uint8Array;
  private offered = 0;
  private due = 0;
  private missed: number[] = [];

  constructor(
    needed: Int32Array,
    private readonly from: Float64Array,
    private readonly until: Float64Array,
  ) {
    this.byFrom = needed.slice().sort((a, b) => from[a]! - from[b]!);
    this.byUntil = needed.sort((a, b) => until[a]! - until[b]!);
    this.isRead = new Uint8Array(from.length);
  }

  /** The unread version that goes out of sight first. */
  mostUrgent(): number {
    while (this.isRead[this.byUntil[this.due] ?? NONE]) this.due++;
    return this.byUntil[this.due] ?? NONE;
  }

  /** The last position at which every unread version can still be had; Infinity if none is left. */
  deadline(): number {
    return this.until[this.mostUrgent()] ?? Infinity;
  }

  /** The unread versions that may be seen at a position, so many at a time. Tell `settle` what became of each batch. */
  *batches(position: number, size: number): Generator<number[], void, void> {
    const again = this.missed;
    this.missed = [];
    for (let at = 0; at < again.length; at += size) yield again.slice(at, at + size);
    for (;;) {
      const batch: number[] = [];
      while (batch.length < size && (this.from[this.byFrom[this.offered] ?? NONE] ?? Infinity) <= position)
        batch.push(this.byFrom[this.offered++]!);
      if (batch.length === 0) return;
      yield batch;
    }
  }

  settle(versions: number[], isFound: (version: number) => boolean): void {
    for (const version of versions) {
      if (isFound(version)) this.isRead[version] = 1;
      else this.missed.push(version);
    }
  }
}
