// The guard on page tracking: a backup that reads every page looks for those that changed without the WAL saying so.
import { open } from 'node:fs/promises';
import { pagesNamed, pagesToCompare, type PageTracking } from '../../history/page-tracking';
import { relationFile } from '../../postgres/data-files';
import { pageLsn } from '../../postgres/page-checksum';
import { PAGE, pagesIn, type Run, withoutRuns } from '../../repository/backup-format/pages';
import { unlessAbsent } from '../../system/files';
import { listSome, plural, printable } from '../../text/format';
import type { ListedFile } from './listing';
import type { PartEntry } from './part';

export interface PagesOfFile {
  path: string;
  runs: Run[];
}

/** The pages that were `stored` since they differ from the parent's, and that a tracked backup would not have read. Pure. */
export function unexpectedPages(
  tracking: PageTracking,
  files: (ListedFile & PartEntry)[],
  stored: Map<string, Run[]>,
): PagesOfFile[] {
  return files.flatMap(({ previous, ...file }) => {
    if (!previous || relationFile(file.path)?.fork !== 'main') return [];
    const runs = withoutRuns(stored.get(file.path) ?? [], pagesToCompare(tracking, file, previous));
    return runs.length > 0 ? [{ path: file.path, runs }] : [];
  });
}

/** Some kinds of index are written to the WAL only once they are built. Until then their pages have no real LSN. */
async function isBeingBuilt(pgdata: string, { path, runs }: PagesOfFile): Promise<boolean> {
  const handle = await unlessAbsent(open(`${pgdata}/${path}`));
  if (!handle) return true;
  const header = Buffer.alloc(24);
  await handle.read(header, 0, header.length, runs[0]!.page * PAGE).finally(() => handle.close());
  return pageLsn(header) <= 1n && header.readUInt16LE(14) !== 0;
}

/** Those that the WAL does not explain. `since` was taken after the pages were read, so it names what was written meanwhile. */
export async function confirmMissedPages(
  pgdata: string,
  unexpected: PagesOfFile[],
  since: PageTracking,
): Promise<PagesOfFile[]> {
  const missed: PagesOfFile[] = [];
  for (const { path, runs } of unexpected) {
    const last = runs.at(-1)!;
    const file = { path, runs: withoutRuns(runs, pagesNamed(since, path, last.page + last.count) ?? []) };
    if (file.runs.length > 0 && !(await isBeingBuilt(pgdata, file))) missed.push(file);
  }
  return missed;
}

export function countPages(files: PagesOfFile[]): number {
  return pagesIn(files.flatMap(({ runs }) => runs));
}

/** The alarm, if there is cause for one. */
export function describeMissedPages(missed: PagesOfFile[]): string[] {
  if (missed.length === 0) return [];
  const places = missed.map(({ path, runs }) => `page ${runs[0]!.page} of ${printable(path)}`);
  return [
    `${plural(countPages(missed), 'page')} changed without a record in the WAL, such as ${listSome(places)}. ` +
      'Something other than PostgreSQL has written there, or the disk is failing. This backup holds the pages as they are now, and earlier ones hold what was there before. ' +
      'Check those tables and the disk, and do not use "restore --rewind" until you know the cause.',
  ];
}
