import { TALLY } from './digest';
import { countsOf, type RowCounts } from './open-transactions';

/** One segment's tallies by transaction, for those that begin and end in it. */
export class SegmentTallies {
  /** Each xid's last row, and for each row the one before it. */
  private readonly last = new Map<number, number>();
  private readonly before: Int32Array;

  constructor(private readonly tallies: Uint32Array) {
    this.before = new Int32Array(tallies.length / TALLY);
    for (let row = 0; row < this.before.length; row++) {
      this.before[row] = this.last.get(tallies[row * TALLY]!) ?? -1;
      this.last.set(tallies[row * TALLY]!, row);
    }
  }

  /** Adds a transaction's or a subtransaction's to `sum`, which has one entry for each file. */
  addTo(sum: RowCounts[], xid: number): void {
    for (let row = this.last.get(xid) ?? -1; row >= 0; row = this.before[row]!) {
      const counts = countsOf(this.tallies, row * TALLY);
      const same = sum.find(({ file, database }) => file === counts.file && database === counts.database);
      if (!same) sum.push(counts);
      else for (const kind of ['deleted', 'updated', 'inserted'] as const) same[kind] += counts[kind];
    }
  }
}
