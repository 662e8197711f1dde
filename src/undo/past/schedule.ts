import type { Cohort, Stretch } from './row-versions';

/**
 * Says where replay must stop next, so that it stops as seldom as can be. An old version may be missing at an early
 * stop, since whoever wrote it has not committed yet. It is then tried again at each later one. Pure.
 */
export class Schedule {
  /** Both last first. */
  private readonly byFrom: Cohort[];
  private readonly byUntil: Cohort[];
  private readonly offered = new Set<Cohort>();

  /** `unread` are the versions of each cohort. */
  constructor(private readonly unread: Map<Cohort, Iterable<number>>) {
    this.byFrom = [...unread.keys()].sort((a, b) => b.from - a.from);
    this.byUntil = [...unread.keys()].sort((a, b) => b.until - a.until);
  }

  /** The unread cohort that goes out of sight first. */
  mostUrgent(): Cohort | undefined {
    while (this.byUntil.length > 0 && !this.unread.has(this.byUntil.at(-1)!)) this.byUntil.pop();
    return this.byUntil.at(-1);
  }

  /** The unread versions that may be seen at a position, so many of one stretch at a time. They count as read from now on. */
  *batches(position: number, size: number): Generator<number[], void, void> {
    while ((this.byFrom.at(-1)?.from ?? Infinity) <= position) this.offered.add(this.byFrom.pop()!);
    const due = [...this.offered].map((cohort) => ({ cohort, versions: this.unread.get(cohort)! }));
    for (const { cohort } of due) this.unread.delete(cohort);
    this.offered.clear();
    const batches = new Map<Stretch, number[]>();
    for (const { cohort, versions } of due) {
      const batch = batches.get(cohort.stretch) ?? [];
      batches.set(cohort.stretch, batch);
      for (const version of versions) if (batch.push(version) === size) yield batch.splice(0);
    }
    yield* [...batches.values()].filter((batch) => batch.length > 0);
  }

  /** For a version that could not be seen yet. */
  missed(cohort: Cohort, version: number): void {
    if (!this.offered.has(cohort)) this.unread.set(cohort, []);
    this.offered.add(cohort);
    (this.unread.get(cohort) as number[]).push(version);
  }
}
