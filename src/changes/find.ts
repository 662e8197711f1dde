import { PgtideError } from '../errors';
import { formatLsn, type Lsn } from '../postgres/lsn';
import { classify } from './classify';
import { DEFAULT_MIN_ROWS, select } from './filter';
import { CatalogFollower } from './follow-catalog';
import type { NeededFiles } from './needed-files';
import type { Change, ChangeFilter, ChangeReport, ChangeSource } from './types';

/** Lists the destructive transactions that committed after the backup's start. */
export async function findChanges(source: ChangeSource, filter: ChangeFilter = {}): Promise<ChangeReport> {
  const { since = -Infinity, until = Infinity, minRows = DEFAULT_MIN_ROWS } = filter;
  const changes: Change[] = [];
  const replay = new CatalogFollower(source, {
    tables: {
      minRows: Math.max(minRows, 1),
      async onEnd(transaction, catalog) {
        if (transaction.time < since || transaction.time > until) return;
        for (const raw of await classify(transaction, catalog)) {
          const change = select(raw, filter);
          if (change) changes.push(change);
        }
      },
    },
  });
  const reason = await replay.run();
  return { changes, stopped: reason === null ? null : { segment: replay.segment, reason } };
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
