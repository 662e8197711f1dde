import { join } from 'node:path';
import type { Context } from '../../cluster/context';
import {
  hasLostPages,
  pagesNamed,
  pagesToCompare,
  type PageTracking,
  type Tracked,
  trackPages,
} from '../../history/page-tracking';
import { folderOf, isClusterData, topName, WAL_FOLDERS } from '../../postgres/data-files';
import { PAGE, pageCount, pushRun, type Run, withoutRuns } from '../../repository/backup-format/pages';
import type { FileEntry } from '../../repository/backup-format/part-index';
import { tablespaceLink } from '../../repository/backup-format/paths';
import { Contents } from '../../repository/read-backup/contents';
import type { Store } from '../../repository/store';
import { NOT_RESTORED } from '../files/restore';
import { notOurs } from '../in-place/file-rights';
import type { Journal } from '../journal';
import { AUTO_CONF } from '../settings/config-files';
import { listPresent, type Present, type PresentFile } from './present';

/** A file of the backup that the data directory may hold otherwise. */
export interface Candidate {
  file: FileEntry;
  /** Its size now; null if it is to be made anew. */
  size: number | null;
  /** The pages that may differ, among those that both have. */
  runs: Run[];
}

/** How many leading pages a file has both now and in the backup. */
export function commonPages({ file, size }: Omit<Candidate, 'runs'>): number {
  return size === file.size ? pageCount(size) : Math.floor(Math.min(size ?? 0, file.size) / PAGE);
}

function withTail(candidate: Candidate, size: number): Run[] {
  const runs = candidate.runs.map((run) => ({ ...run }));
  pushRun(runs, commonPages(candidate), pageCount(size) - commonPages(candidate));
  return runs;
}

/** The pages that come from the backup. */
export function pagesToWrite(candidate: Candidate): Run[] {
  return withTail(candidate, candidate.file.size);
}

/** The pages that are overwritten or cut off. */
export function pagesToSave(candidate: Candidate): Run[] {
  return withTail(candidate, candidate.size ?? 0);
}

/** Null if the file is as the backup has it. Pure. */
function candidateFor(tracking: PageTracking | null, file: FileEntry, now: PresentFile | undefined): Candidate | null {
  // The recovery writes that one, so it is always kept whole.
  if (!now || file.path === AUTO_CONF) return { file, size: null, runs: [] };
  const found = pagesToCompare(tracking, now, file);
  // While the server runs, what the WAL names may not have reached the file yet.
  const runs = found.length > 0 ? found : ((tracking && pagesNamed(tracking, file.path, pageCount(now.size))) ?? []);
  if (runs.length === 0 && now.size === file.size) return null;
  // Writing through a hard link would change somebody else's file.
  if (now.isShared) return { file, size: null, runs: [] };
  const { size } = now;
  return { file, size, runs: withoutRuns(runs, [{ page: commonPages({ file, size }), count: Infinity }]) };
}

/** Where a data directory may differ from the backup of a recovery. It reads no data file. */
export class Survey {
  /** Files that have lost pages, though nothing in the WAL has removed any. */
  readonly lost: string[] = [];
  private readonly kept = new Set<string>();
  private readonly made: string[] = [];

  private constructor(
    private readonly journal: Journal,
    readonly contents: Contents,
    readonly tracked: Tracked,
    private readonly present: Present,
  ) {}

  static async begin(context: Context, store: Store, journal: Journal, readOnly = false): Promise<Survey> {
    const { pgdata, plan } = journal;
    const contents = await Contents.open(store, plan.backup);
    // The files come first: the WAL then explains all that they show, even while the server runs.
    const present = await listPresent(
      pgdata,
      new Set(contents.manifest.folders),
      plan.backup.tablespaces,
      context.job.signal,
    );
    return new Survey(journal, contents, await trackPages(context, store, plan.backup, pgdata, readOnly), present);
  }

  /** Part by part, since the indexes of a large backup do not fit in memory. */
  async *candidates(): AsyncGenerator<Candidate[]> {
    const { tracking } = this.tracked;
    for (const part of this.contents.manifest.parts) {
      const found: Candidate[] = [];
      for (const file of (await this.contents.index(part)).files) {
        const { path } = file;
        if (NOT_RESTORED.includes(path) || this.present.foreign.includes(topName(path))) continue;
        const now = this.present.files.get(path);
        const candidate = candidateFor(tracking, file, now);
        if (candidate) found.push(candidate);
        if (candidate?.size === null) this.made.push(path);
        else this.kept.add(path);
        if (now?.isOurs === false && candidate?.size !== null)
          throw notOurs(join(this.journal.pgdata, path), 'overwrite');
        const isLinked = !now && this.present.others.some((other) => `${path}/`.startsWith(`${other}/`));
        if (tracking && !isLinked && hasLostPages(tracking, file, now?.size ?? 0)) this.lost.push(path);
      }
      yield found;
    }
  }

  /** Once all candidates have been seen: what must go aside, the topmost of what will be made, and what is left alone. */
  names(): { strays: string[]; made: string[]; foreign: string[] } {
    const { folders, files, others, foreign } = this.present;
    const links = this.journal.plan.backup.tablespaces.map(({ oid }) => tablespaceLink(oid));
    const lacking = [...this.contents.manifest.folders, ...links].filter(
      (path) => !folders.has(path) && !WAL_FOLDERS.includes(path),
    );
    const liesInPresent = (path: string): boolean => folders.has(folderOf(path)) || links.includes(folderOf(path));
    return {
      strays: [...others, ...[...files.keys()].filter((path) => !this.kept.has(path))],
      made: [...lacking, ...this.made].filter((path) => isClusterData(path) && liesInPresent(path)),
      foreign,
    };
  }
}
