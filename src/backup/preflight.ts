import { type Context, openSite, pgdataOf, refreshAgent } from '../archive/context';
import { connectLive } from '../archive/live';
import { listLocalWal, storeHistories } from '../archive/local-wal';
import { requireArchiving } from '../archive/settings';
import { PgtideError } from '../errors';
import { findPostmaster } from '../postgres/server';
import { newBackupId } from '../repository/backups';
import { unfinishedRecovery } from '../restore/journal';
import { requireCleanStop } from './source';

/** Fails early where a backup could not be completed, and gives the new backup's id. */
export async function checkArchiving({ cluster, job }: Context): Promise<{ id: string }> {
  if (await unfinishedRecovery(pgdataOf(cluster))) {
    const hint = 'Finish it with "pgtide restore" or "pgtide accept", or undo it with "pgtide rollback".';
    throw new PgtideError('busy', `Cluster ${cluster.name} is in the middle of a recovery.`, hint);
  }
  const site = await openSite(cluster);
  const { pgdata, walFolder, store } = site;
  await refreshAgent(cluster, site);
  if (await findPostmaster(pgdata)) {
    await (
      await connectLive(cluster)
    ).use(async (connection) => {
      // A standby's WAL is archived by its primary.
      if (!(await connection.value<boolean>('pg_is_in_recovery()'))) await requireArchiving(connection, cluster.name);
    }, job.signal);
  } else requireCleanStop(site);
  await storeHistories(store, await listLocalWal(store.system, walFolder));
  return { id: newBackupId() };
}
