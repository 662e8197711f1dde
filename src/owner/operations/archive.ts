import { type Context, openStore } from '../../archive/context';
import { createMark, type Mark } from '../../archive/mark';
import { pushFile } from '../../archive/push';
import { findPostmaster } from '../../postgres/server';
import { listClusters } from '../../repository/storage/open';
import { getWal } from '../../repository/wal';
import { requireNoRecovery } from '../../restore/journal';
import { findShellSettings } from '../../setup/adopt';
import { runChecks } from '../../setup/check';
import { applyArchiving, prepareArchiving, requireRepositoryKept } from '../../setup/init';

export const archiveOperations = {
  findShellSettings,
  requireRepositoryKept,
  prepareArchiving,
  applyArchiving,
  runChecks,
  createMark: (context: Context, input: { name: string }): Promise<Mark> =>
    requireNoRecovery(context).then(() => createMark(context, input)),
  listClusters: ({ cluster }: Context): Promise<string[]> => listClusters(cluster.repository),
  isRunning: async (_: Context, { pgdata }: { pgdata: string }): Promise<boolean> =>
    (await findPostmaster(pgdata)) !== null,

  async pushWal({ cluster }: Context, { path }: { path: string }): Promise<'stored' | 'duplicate'> {
    return (await pushFile(await openStore(cluster), path)).outcome;
  },

  /** Null only if the repository provably lacks the file. */
  async fetchWal({ cluster }: Context, { name }: { name: string }): Promise<Uint8Array | null> {
    return (await getWal(await openStore(cluster), name))?.bytes ?? null;
  },
};
