import { PgtideError } from '../errors';
import type { Catalog } from '../postgres/catalog/catalog';
import { formatLsn, type Lsn, parseLsn } from '../postgres/lsn';
import { fromIso, type Moment, now } from '../text/moment';
import { Bursts, PAUSE } from './bursts';
import { classify } from './classify';
import { DEFAULT_MIN_ROWS, isSmall, select } from './filter';
import { CatalogFollower } from './follow-catalog';
import type { NeededFiles } from './needed-files';
import { catalogsWrittenBy, type Ended } from './open-transactions';
import type { Change, ChangeFilter, ChangeReport, ChangeSource } from './types';

/** Gathers destructive changes while it follows the WAL. */
export class ChangeFinder {
  readonly follower: CatalogFollower;
  private readonly bursts = new Bursts();
  private readonly found: Change[] = [];

  constructor(
    source: ChangeSource,
    private readonly filter: ChangeFilter = {},
  ) {
    const minRows = Math.max(Math.min(filter.minRows ?? Infinity, DEFAULT_MIN_ROWS), 1);
    const onSmall = this.bursts.add.bind(this.bursts);
    this.follower = new CatalogFollower(source, { tables: { minRows, onEnd: this.onEnd.bind(this), onSmall } });
  }

  /** Reads to the end of the source, which has the WAL up to `asOf`. A burst that may still go on is given again by the next call. */
  async run(asOf: Moment = now()): Promise<ChangeReport> {
    const reason = await this.follower.run();
    const { since = -Infinity, until = Infinity, table, database } = this.filter;
    const bursts = this.bursts
      .take(Math.min(asOf, until + PAUSE))
      .flatMap((raw) => select(raw, { table, database, minRows: 1 }) ?? []);
    const isInBurst = (change: Change): boolean =>
      isSmall(change) &&
      bursts.some(
        ({ shape, databaseOid, time, lastTime }) =>
          shape === change.shape &&
          databaseOid === change.databaseOid &&
          time <= change.time &&
          change.time <= lastTime,
      );
    const isLargeEnough = ({ rows }: Change): boolean =>
      (this.filter.minRows ?? 0) <= DEFAULT_MIN_ROWS || (rows ?? 0) >= this.filter.minRows!;
    const all = [...this.found.splice(0).filter((change) => !isInBurst(change)), ...bursts.filter(isLargeEnough)]
      .filter(({ time }) => fromIso(time) <= until)
      .sort((a, b) => Number(parseLsn(a.lsn) - parseLsn(b.lsn)));
    return {
      changes: all.filter(({ lastTime }) => fromIso(lastTime) >= since),
      earlier: all.filter(({ lastTime }) => fromIso(lastTime) < since),
      stopped: reason === null ? null : { segment: this.follower.segment, reason },
    };
  }

  private async onEnd(transaction: Ended, catalog: Catalog): Promise<void> {
    const { xid, time, lsn, committed, tallies } = transaction;
    const { since = -Infinity } = this.filter;
    const raws = await classify(transaction, catalog);
    const isMany = raws.some((raw) => select(raw, {}) !== null);
    if (committed && !isMany) this.bursts.add({ xid, time, lsn: () => lsn, tallies: [...tallies.values()] }, catalog);
    if (catalogsWrittenBy(transaction, catalog).length > 0) this.bursts.forgetPatterns();
    // Before the span, only what would be listed by default is of interest.
    const filter = time < since ? { ...this.filter, minRows: undefined } : this.filter;
    this.found.push(...raws.flatMap((raw) => select(raw, filter) ?? []));
  }
}

/** Lists the destructive transactions that committed after the backup's start. */
export function findChanges(source: ChangeSource, filter: ChangeFilter = {}, asOf?: Moment): Promise<ChangeReport> {
  return new ChangeFinder(source, filter).run(asOf);
}

/** The catalogs once the records that begin before `to` are replayed. Without `needed`, only the list of databases. */
export async function followUntil(source: ChangeSource, to: Lsn, needed?: NeededFiles): Promise<CatalogFollower> {
  const tables = needed && { minRows: Infinity, onEnd: needed.note.bind(needed) };
  const follower = new CatalogFollower(source, { to, tables });
  await requireFollowed(follower, to);
  return follower;
}

/** Runs a follower that must reach its end. */
export async function requireFollowed(follower: CatalogFollower, to: Lsn): Promise<void> {
  const reason = await follower.run();
  if (!reason && follower.catalog.databases.all().length > 0) return;
  const cause = reason ? `the WAL cannot be read that far (${reason})` : 'the backup holds no pg_database';
  const hint = 'Run "pgtide verify", or choose an earlier target.';
  throw new PgtideError('damaged', `The databases at ${formatLsn(to)} are unknown: ${cause}.`, hint);
}
