import { connectLive, primaryPosition, switchSegment } from '../cluster/connect';
import type { Context } from '../cluster/context';
import { openLiveCluster } from '../cluster/open-store';
import { requireNoRecovery } from '../cluster/unfinished-recovery';
import { PgtideError, refused } from '../errors';
import { SERVER_NOW } from '../postgres/connection';
import { toIso } from '../text/moment';
import { awaitSegment } from './await-segment';
import { requireArchiving } from './settings';

const LONGEST_NAME = 63;
const TIMEOUT_MS = 60_000;

export interface Mark {
  name: string;
  lsn: string;
  time: string;
}

/** Creates a restore point, and returns once it is in the repository. */
export async function createMark(context: Context, { name }: { name: string }): Promise<Mark> {
  const { cluster, job } = context;
  await requireNoRecovery(context);
  if (name === '' || Buffer.byteLength(name) > LONGEST_NAME || /\p{Cc}/u.test(name)) {
    throw new PgtideError('usage', `A mark's name has 1 to ${LONGEST_NAME} bytes, and no control characters.`);
  }
  const live = await openLiveCluster(context);
  const connection = await connectLive(cluster);
  return connection.use(async () => {
    if (!(await primaryPosition(connection, live.store.system))) {
      throw refused(
        `Cluster ${cluster.name} is a standby.`,
        `Make the mark on the ${cluster.patroni ? 'leader, which "pgtide status" names' : 'primary'}.`,
      );
    }
    if (!live.remote) await requireArchiving(connection, cluster.name);
    const { lsn, at } = await connection.row<{ lsn: string; at: number }>(
      `SELECT pg_create_restore_point($1)::text AS lsn, ${SERVER_NOW} AS at`,
      [name],
    );
    await awaitSegment(context, live, await switchSegment(connection, live.store.system), TIMEOUT_MS);
    return { name, lsn, time: toIso(at) };
  }, job.signal);
}
