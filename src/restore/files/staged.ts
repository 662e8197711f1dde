// Pages that were fetched ahead of time. Each lies at its own position in a sparse file of its own path. They are
// neither listed nor synced: a page is used only if it has the backup's hash.
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { folderOf } from '../../postgres/data-files';
import { movable, planBatches, type Wanted, withBatch } from '../../repository/read-backup/batches';
import { lanesFor } from '../../repository/storage/storage';
import type { Store } from '../../repository/store';
import { mapLimited } from '../../system/async';
import type { Pool } from '../../system/pool';
import { writePieces } from './tasks';

export async function stagePages(
  store: Store,
  secret: Uint8Array,
  wanted: Wanted[],
  folder: string,
  pool: Pool,
  signal: AbortSignal,
): Promise<void> {
  const paths = wanted.flatMap(({ file, extents }) => (extents.length > 0 ? file.path : []));
  for (const parent of new Set(paths.map(folderOf)))
    await mkdir(join(folder, parent), { recursive: true, mode: 0o700 });
  await mapLimited(paths, 4, (path) => writeFile(join(folder, path), '', { mode: 0o600 }));
  await mapLimited(planBatches(store, wanted), lanesFor(store.storage, pool.size), (batch) => {
    signal.throwIfAborted();
    return withBatch(store, batch, secret, (fetched) =>
      pool.run(writePieces, { pgdata: folder, fetched }, movable(fetched)),
    );
  });
}
