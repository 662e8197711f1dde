import { clipExtents } from '../../repository/backup-format/extents';
import { allPages, copyHashes, pushRun, type Run } from '../../repository/backup-format/pages';
import type { FileEntry } from '../../repository/backup-format/part-index';
import { fileModeOf } from '../../repository/backup-format/paths';
import type { Wanted } from '../../repository/read-backup/batches';
import { chunks, mapLimited } from '../../system/async';
import type { Pool } from '../../system/pool';
import { COMPARE_PAGES, comparePages, makeFiles } from './tasks';

const FILES_PER_CALL = 512;
const PAGES_PER_CALL = 4096;
/** Opening a file and seeking take about as long as reading this many pages. */
const RANGE_COST = 16;
/** Debian's tools read it at any time, and fail for every cluster of the host if it holds zeros. So it starts empty. */
const READ_BY_OTHERS = 'postgresql.auto.conf';

/** Where the pages that differ have been found already. */
export interface KnownChanges {
  /** By path. A file that is not here is left as it is. */
  pages: Map<string, Run[]>;
  /** A folder that may hold some of the backup's pages. See `staged.ts`. */
  staged?: string;
  /** What the backup lacks is gone already. */
  isCleared: boolean;
}

export interface FileDestination {
  pgdata: string;
  secret: Uint8Array;
  groupAccess: boolean;
  delta: boolean;
  known?: KnownChanges;
}

/** Among these pages of each file, those that the folder holds otherwise than the backup. See `comparePages`. */
export async function differingRuns(
  files: { file: FileEntry; runs: Run[] }[],
  { pgdata: folder, secret, copyTo }: { pgdata: string; secret: Uint8Array; copyTo?: string },
  pool: Pool,
  signal: AbortSignal,
): Promise<Run[][]> {
  const calls: (Run & { row: number })[][] = [];
  let filled = Infinity;
  files.forEach(({ runs }, row) => {
    for (const run of runs) {
      for (let page = run.page; page < run.page + run.count; page += COMPARE_PAGES) {
        if (filled >= PAGES_PER_CALL) {
          calls.push([]);
          filled = 0;
        }
        const count = Math.min(run.page + run.count - page, COMPARE_PAGES);
        calls.at(-1)!.push({ row, page, count });
        filled += count + RANGE_COST;
      }
    }
  });
  const found = await mapLimited(calls, pool.size * 2, (call) => {
    signal.throwIfAborted();
    const ranges = call.map(({ row, page, count }) => {
      const { path, hashes } = files[row]!.file;
      return { path, page, hashes: copyHashes(hashes, { page, count }) };
    });
    return pool.run(comparePages, { folder, secret, ranges, copyTo });
  });
  const differing = files.map((): Run[] => []);
  const asked = calls.flat();
  found
    .flat()
    .forEach((runs, at) => runs.forEach(({ page, count }) => pushRun(differing[asked[at]!.row]!, page, count)));
  return differing;
}

/** Makes the files at their final lengths, and gives the extents that must still be written. */
export async function allocateFiles(
  files: FileEntry[],
  target: FileDestination,
  pool: Pool,
  signal: AbortSignal,
): Promise<Wanted[]> {
  const { pgdata, secret, groupAccess, delta, known } = target;
  const wanted = (lacking: Run[][]): Wanted[] =>
    files.map((file, row) => ({ file, extents: clipExtents(file.extents, lacking[row]!) }));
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
  if (!known) {
    const held = files.map((file, row) => ({ file, runs: reused[row] ? allPages(file.size) : [] }));
    const differing = await differingRuns(held, { pgdata, secret }, pool, signal);
    return wanted(files.map((file, row) => (reused[row] ? differing[row]! : allPages(file.size))));
  }
  const changed = files.map((file) => ({ file, runs: known.pages.get(file.path) ?? [] }));
  if (!known.staged) return wanted(changed.map(({ runs }) => runs));
  return wanted(await differingRuns(changed, { pgdata: known.staged, secret, copyTo: pgdata }, pool, signal));
}
