import { clipExtents } from '../../repository/backup-format/extents';
import { copyHashes, pageCount, type Run } from '../../repository/backup-format/pages';
import type { FileEntry } from '../../repository/backup-format/part-index';
import { fileModeOf } from '../../repository/backup-format/paths';
import { type Wanted, whole } from '../../repository/read-backup/batches';
import { mapLimited } from '../../system/async';
import type { Pool } from '../../system/pool';
import { COMPARE_PAGES, comparePages, makeFiles } from './tasks';

const FILES_PER_CALL = 512;
const RANGES_PER_CALL = 32;
/** Debian's tools read it at any time, and fail for every cluster of the host if it holds zeros. So it starts empty. */
const READ_BY_OTHERS = 'postgresql.auto.conf';

export interface FileDestination {
  pgdata: string;
  secret: Uint8Array;
  groupAccess: boolean;
  delta: boolean;
}

function chunks<T>(items: T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, row) => items.slice(row * size, (row + 1) * size));
}

async function differences(
  files: FileEntry[],
  { pgdata, secret }: FileDestination,
  pool: Pool,
  signal: AbortSignal,
): Promise<Wanted[]> {
  const ranges = files.flatMap((file) =>
    Array.from({ length: Math.ceil(pageCount(file.size) / COMPARE_PAGES) }, (_, row) => ({
      file,
      page: row * COMPARE_PAGES,
    })),
  );
  const found = await mapLimited(chunks(ranges, RANGES_PER_CALL), pool.size * 2, (chunk) => {
    signal.throwIfAborted();
    const some = chunk.map(({ file, page }) => {
      return { path: file.path, page, hashes: copyHashes(file.hashes, { page, count: COMPARE_PAGES }) };
    });
    return pool.run(comparePages, { pgdata, secret, ranges: some });
  });
  const runs = new Map<FileEntry, Run[]>(files.map((file) => [file, []]));
  found.flat().forEach((differing, row) => runs.get(ranges[row]!.file)!.push(...differing));
  return [...runs].map(([file, differing]) => ({ file, extents: clipExtents(file.extents, differing) }));
}

/** Makes the files at their final lengths, and gives the extents that must still be written. */
export async function allocateFiles(
  files: FileEntry[],
  target: FileDestination,
  pool: Pool,
  signal: AbortSignal,
): Promise<Wanted[]> {
  const { pgdata, groupAccess, delta } = target;
  const toMake = files.map(({ path, size }) => ({
    path,
    size: path === READ_BY_OTHERS ? 0 : size,
    mode: fileModeOf(path, groupAccess),
    reuse: delta && path !== READ_BY_OTHERS,
  }));
  // One call at a time: threads that create files in the same folder only wait for each other.
  const reused = (
    await mapLimited(chunks(toMake, FILES_PER_CALL), 1, (some) => pool.run(makeFiles, { pgdata, files: some }))
  ).flat();
  const fresh = files.filter((_, row) => !reused[row]);
  const old = files.filter((_, row) => reused[row]);
  return [...fresh.map(whole), ...(await differences(old, target, pool, signal))];
}
