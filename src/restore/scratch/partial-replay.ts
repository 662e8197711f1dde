// The two ways in which a partial copy replays: to its target in one go, or from one position to the next.
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Context } from '../../cluster/context';
import { isPgtideError, PgtideError, refused } from '../../errors';
import { type Connection, withConnection } from '../../postgres/connection';
import { findControl } from '../../postgres/control';
import { formatLsn, type Lsn, parseLsn } from '../../postgres/lsn';
import { findPostmaster } from '../../postgres/server';
import { versionOf } from '../../postgres/versions';
import { withoutPageHeader } from '../../postgres/wal/header';
import { withLease } from '../../repository/records/leases';
import { leaseOf } from '../begin';
import { type Journal, openStoreOf } from '../journal';
import { connectLocked, databasesOf } from '../replay/connect';
import { startRecovery } from '../steps';
import { WalFeed, whileRunning } from './feed';

/** Far longer than the replay of the one segment that may be left. */
const OPENS_WITHIN_MS = 120_000;

/** Moves replay on to a position where a record begins or ends, and gives a connection that sees that moment. */
export type MoveTo = (position: Lsn) => Promise<Connection>;

/** A copy from an older backup may open. */
export class NeverOpened extends PgtideError {
  constructor() {
    super(
      'refused',
      'The scratch copy takes no queries at that moment, as when a transaction with many subtransactions has been open since the backup.',
      'Get the old rows with "pgtide rescue" instead.',
    );
  }
}

async function withFeed<T>(context: Context, journal: Journal, work: (feed: WalFeed) => Promise<T>): Promise<T> {
  const feed = await WalFeed.open(context, journal);
  try {
    await startRecovery(context, { id: journal.id, to: journal.pgdata });
    return await withLease(await openStoreOf(context.cluster, journal), leaseOf(journal), () => work(feed));
  } finally {
    await feed.close();
  }
}

/** Starts the server, and returns once it has replayed to the plan's end and been promoted. */
export function replayWhole(context: Context, journal: Journal): Promise<void> {
  const { pgdata, plan } = journal;
  return withFeed(context, journal, async (feed) => {
    await feed.feedUntil(parseLsn(plan.endLsn));
    // A standby replays all the WAL that it has before it heeds this.
    await writeFile(join(pgdata, 'promote'), '');
    const postmaster = await findPostmaster(pgdata);
    if (postmaster) process.kill(postmaster.pid, 'SIGUSR1');
    await whileRunning(journal, context.job, async () => (await findControl(pgdata))?.state === 'production');
  });
}

async function connectWhenOpen(context: Context, journal: Journal): Promise<Connection> {
  const deadline = Date.now() + OPENS_WITHIN_MS;
  let connection: Connection | undefined;
  await whileRunning(journal, context.job, async () => {
    try {
      connection = await connectLocked(journal);
      return true;
    } catch (error) {
      if (!isPgtideError(error, 'unavailable')) throw error;
      if (Date.now() < deadline) return false;
      throw new NeverOpened();
    }
  });
  return connection as Connection;
}

async function connectByOid(journal: Journal, database: number): Promise<Connection> {
  const named = (await databasesOf(journal)).find(({ oid }) => oid === database);
  if (named) return connectLocked(journal, named);
  throw refused(`The database of OID ${database} took no connections at that moment.`);
}

/** Starts the server, and lets `work` look into one database at one position after another. */
export function replayStepwise<T>(
  context: Context,
  journal: Journal,
  database: number,
  work: (moveTo: MoveTo) => Promise<T>,
): Promise<T> {
  const { major, segmentSize } = journal.plan.system;
  return withFeed(context, journal, async (feed) => {
    let connection: Connection | undefined;
    const moveTo: MoveTo = async (position) => {
      const end = withoutPageHeader(position, segmentSize);
      const hasArrived = `${versionOf(major).sql.replayLsn} >= $1::pg_lsn`;
      const arrive = (open: Connection): Promise<void> =>
        whileRunning(journal, context.job, () => open.value<boolean>(hasArrived, [formatLsn(end)]));
      await feed.feedUntil(end);
      if (connection) await arrive(connection);
      else await withConnection(connectWhenOpen(context, journal), arrive);
      return (connection ??= await connectByOid(journal, database));
    };
    try {
      return await work(moveTo);
    } finally {
      await connection?.close();
    }
  });
}
