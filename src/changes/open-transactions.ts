import { type Catalog, SHARED } from '../postgres/catalog/catalog';
import type { Lsn } from '../postgres/lsn';
import type { Moment } from '../text/moment';

export interface FileId {
  tablespace: number;
  database: number;
  file: number;
}

export interface RowCounts extends FileId {
  deleted: number;
  updated: number;
  inserted: number;
}

/** What a transaction has done to files. */
export interface Work {
  tallies: Map<string, RowCounts>;
  created: Set<number>;
  /** Cut to no pages, in place. */
  emptied: Set<number>;
  droppedDatabase: number | null;
  /** The first segment in which it wrote a row. */
  firstSegment: number;
}

export interface Ended extends Work {
  xid: number;
  /** With the subtransactions that were not rolled back. */
  xids: ReadonlySet<number>;
  time: Moment;
  lsn: Lsn;
  committed: boolean;
  removed: FileId[];
  /** It may have begun before the WAL that was read. */
  mayBeOlder: boolean;
}

/** Reads the row of a digest's tallies that begins at `at`. */
export function countsOf(tallies: Uint32Array, at: number): RowCounts {
  const [tablespace, database, file] = [tallies[at + 1]!, tallies[at + 2]!, tallies[at + 3]!];
  return {
    tablespace,
    database,
    file,
    deleted: tallies[at + 4]!,
    updated: tallies[at + 5]!,
    inserted: tallies[at + 6]!,
  };
}

function noWork(): Work {
  return { tallies: new Map(), created: new Set(), emptied: new Set(), droppedDatabase: null, firstSegment: Infinity };
}

function add({ tallies }: Work, tally: RowCounts): void {
  const key = `${tally.tablespace}/${tally.database}/${tally.file}`;
  const { deleted = 0, updated = 0, inserted = 0 } = tallies.get(key) ?? {};
  tallies.set(key, {
    ...tally,
    deleted: tally.deleted + deleted,
    updated: tally.updated + updated,
    inserted: tally.inserted + inserted,
  });
}

/** The work of the transactions that are still open. A subtransaction has its own until its parent ends. */
export class OpenTransactions {
  private readonly open = new Map<number, Work>();

  has(xid: number): boolean {
    return this.open.has(xid);
  }

  of(xid: number): Work {
    const work = this.open.get(xid) ?? noWork();
    this.open.set(xid, work);
    return work;
  }

  count(xid: number, counts: RowCounts, segment: number): void {
    const work = this.of(xid);
    work.firstSegment = Math.min(work.firstSegment, segment);
    add(work, counts);
  }

  /** Sums up and forgets these transactions. */
  close(xids: Iterable<number>): Work {
    const sum = noWork();
    for (const xid of xids) {
      const work = this.open.get(xid);
      if (!work) continue;
      this.open.delete(xid);
      for (const tally of work.tallies.values()) add(sum, tally);
      for (const file of work.created) sum.created.add(file);
      for (const file of work.emptied) sum.emptied.add(file);
      sum.droppedDatabase ??= work.droppedDatabase;
      sum.firstSegment = Math.min(sum.firstSegment, work.firstSegment);
    }
    return sum;
  }
}

/** The databases whose catalogs a transaction has written to. */
export function catalogsWrittenBy({ xids }: Ended, catalog: Catalog): number[] {
  const oids = new Set([...xids].flatMap((xid) => [...(catalog.outcomes.writers.get(xid) ?? [])]));
  return [...oids].filter((oid) => oid !== SHARED);
}
