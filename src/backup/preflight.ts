import { refreshAgent } from '../archive/agent-settings';
import { findOtherHistory, listLocalWal, storeHistories } from '../archive/local-wal';
import { awaitStreamed } from '../archive/remote/await-streamed';
import { requireArchiving } from '../archive/settings';
import { connectLive } from '../cluster/connect';
import type { Context } from '../cluster/context';
import { openLocalCluster, openRemoteCluster } from '../cluster/open-store';
import { requireNoRecovery } from '../cluster/unfinished-recovery';
import { refused } from '../errors';
import { findPostmaster } from '../postgres/server';
import { newBackupId } from '../repository/backups';
import { inOneLook } from '../repository/one-look';
import { probeConditionalWrites } from '../repository/repository';
import { OTHER_HISTORY_HINT } from '../repository/wal';
import { requireCleanStop } from './start-stop';

/** Fails early where a backup could not be completed, and gives the new backup's id. */
export async function checkArchiving(context: Context): Promise<{ id: string }> {
  const { cluster, job } = context;
  if (cluster.remote) {
    await awaitStreamed(context, await openRemoteCluster(context, cluster.remote), cluster.monitor.stalledAfter);
    return { id: newBackupId() };
  }
  await requireNoRecovery(context);
  const live = await openLocalCluster(cluster);
  const { pgdata, walFolder, store } = live;
  await refreshAgent(cluster, live);
  if (await findPostmaster(pgdata)) {
    const connection = await connectLive(cluster);
    await connection.use(async () => {
      // A standby's WAL is archived by its primary.
      if (!(await connection.value<boolean>('pg_is_in_recovery()'))) await requireArchiving(connection, cluster.name);
    }, job.signal);
  } else requireCleanStop(live);
  const local = await listLocalWal(store.system, walFolder);
  const differing = await inOneLook(store, (seen, askEarly) => {
    // Once that is known, the backup's writes need not look first.
    askEarly(() => probeConditionalWrites(store.storage));
    return findOtherHistory(seen, local);
  });
  if (differing) {
    const message = `No backup of this server would restore: ${store.storage.place} holds WAL segment ${differing} with other content than the server wrote.`;
    throw refused(message, OTHER_HISTORY_HINT);
  }
  await storeHistories(store, local);
  return { id: newBackupId() };
}
