import { pagesToCompare, type PageTracking } from '../../history/page-tracking';
import { tablespaceFolder } from '../../postgres/data-files';
import type { Version } from '../../postgres/versions';
import { nameOfPart } from '../../repository/backup-format/objects';
import { hashSecret, PAGE, pagesIn } from '../../repository/backup-format/pages';
import type { FileEntry } from '../../repository/backup-format/part-index';
import { hasStamp } from '../../repository/backup-format/stamps';
import type { BackupRecord } from '../../repository/backups';
import type { Store } from '../../repository/store';
import type { JobControl } from '../../system/job-control';
import { overlapped, type Turn } from '../../system/overlap';
import type { Pool } from '../../system/pool';
import { rateLimiter } from '../../system/rate-limit';
import { plural } from '../../text/format';
import { retryDuringOutage } from '../outage';
import { type Attempt, beginAttempt } from './attempt';
import { type BadPage, type ChecksumRules, confirmBadPages } from './bad-pages';
import { listDataDirectory, type ListedFile, type Listing } from './listing';
import { type PagesOfFile, unexpectedPages } from './missed-pages';
import { Parent } from './parent';
import { type PartEntry, type StoredPart, writePart } from './part';
import { planParts, totalSize } from './plan';
import { requireFoldersPresent } from './vanished-disks';

const MAX_BAD_PAGES = 100;
const MAX_UNEXPECTED_FILES = 10_000;
const MAX_WARNINGS = 20;
const PARTS_AT_ONCE = 3;

export interface CopyFilesOptions {
  store: Store;
  id: string;
  pgdata: string;
  version: Version;
  catalogVersion: number;
  parent: BackupRecord | null;
  /** Compare every page with the parent's. */
  readAll: boolean;
  /** Keep the parts of an earlier attempt whose files' times have not moved. */
  keepsParts: boolean;
  /** What the WAL says has been written since the parent began. */
  tracking?: PageTracking | null;
  /** Bytes read from the data directory each second. */
  maxRate?: number;
  /** How long to wait for storage that has gone away. Finished parts stay, whatever becomes of their files meanwhile. */
  waitForStorage?: number;
  /** Null if the cluster has no data checksums. */
  checksums: ChecksumRules | null;
}

/** What a backup must hold. */
export type Found = Pick<Listing, 'folders' | 'tablespaces' | 'groupAccess'> & { files: { path: string }[] };

export interface Copied {
  /** What was left out. Bad pages are not among them. */
  warnings: string[];
  /** The first hundred of `badPageCount`. */
  badPages: BadPage[];
  badPageCount: number;
  files: number;
  databaseBytes: number;
  readBytes: number;
  keptParts: number;
  /** With `readAll`: some of the pages that differ from the parent's, and that would else not have been read. */
  unexpected: PagesOfFile[];
  /** For `finishBackup`. */
  state: { attempt: Attempt; listing: Found; parts: StoredPart[]; vanished: Set<string>; lastPart: number };
}

export function capped(warnings: string[]): string[] {
  const more = warnings.length - MAX_WARNINGS;
  return more > 0 ? [...warnings.slice(0, MAX_WARNINGS), `${plural(more, 'more name')} left out.`] : warnings;
}

function sortOut(
  files: ListedFile[],
  before: Map<string, FileEntry> | undefined,
  { readAll, tracking = null }: CopyFilesOptions,
): { sources: (ListedFile & PartEntry)[]; unchanged: FileEntry[] } {
  const sources: (ListedFile & PartEntry)[] = [];
  const unchanged: FileEntry[] = [];
  for (const file of files) {
    const previous = before?.get(file.path);
    if (!previous || readAll) sources.push({ ...file, previous });
    else if (hasStamp(file, previous)) unchanged.push(previous);
    else
      sources.push({ ...file, previous, only: file.size > 0 ? pagesToCompare(tracking, file, previous) : undefined });
  }
  return { sources, unchanged };
}

/**
 * Copies a data directory, all but `pg_control`, into the parts of a backup that has started.
 * Called again with the same id after a new start, it keeps the parts whose files are provably unchanged.
 */
export async function copyFiles(options: CopyFilesOptions, pool: Pool, job: JobControl): Promise<Copied> {
  const { store, id, pgdata, readAll, checksums, waitForStorage = 0 } = options;
  job.progress({ doing: 'Listing files' });
  const versionFolder = tablespaceFolder(options.version.major, options.catalogVersion);
  const listing = await listDataDirectory(pgdata, versionFolder, job.signal, options.tracking?.mappedAt);
  const { parent, attempt } = await retryDuringOutage(waitForStorage, job, async () => {
    const opened = options.parent && (await Parent.open(store, options.parent));
    const base = opened && { id: opened.id, seed: opened.manifest.seed };
    const files = options.keepsParts ? listing.files : [];
    return { parent: opened, attempt: await beginAttempt({ store, id, parent: base, files, signal: job.signal }) };
  });
  const kept = new Set(attempt.kept.flatMap(({ paths }) => paths));
  const plan = planParts(listing.files.filter(({ path }) => !kept.has(path)));

  const totalBytes = totalSize(listing.files);
  let doneBytes = totalBytes - totalSize(plan.flat());
  const advance = (bytes: number): void =>
    job.progress({ doing: 'Copying files', doneBytes: (doneBytes += bytes), totalBytes });
  const settings = { pgdata, secret: hashSecret(attempt.seed), groupAccess: listing.groupAccess, checksums };
  const pace = rateLimiter(options.maxRate, job.signal);
  const found = { badPages: [] as BadPage[], badPageCount: 0, readBytes: 0, unexpected: [] as PagesOfFile[] };
  const vanished = new Set<string>();

  let lastPart = 0;

  // Each try has a name of its own, since an upload that seemed to fail may have been stored.
  const tryPart = async (files: ListedFile[], turn: Turn): ReturnType<typeof writePart> => {
    const name = nameOfPart(attempt.number, ++lastPart);
    const { sources, unchanged } = sortOut(files, await parent?.entriesFor(files), options);
    let counted =
      totalSize(files) -
      sources.reduce((sum, { size, only }) => sum + Math.min(size, only ? pagesIn(only) * PAGE : size), 0);
    advance(counted);
    const beforeRead = async (bytes: number): Promise<void> => {
      turn.signal.throwIfAborted();
      await pace(bytes);
      found.readBytes += bytes;
      counted += bytes;
      advance(bytes);
    };
    const onGone = (): Promise<void> => requireFoldersPresent(listing.watchedFolders);
    const part = { store, id, name, settings, sources, unchanged, beforeRead, allStarted: turn.handOver, onGone };
    const result = await writePart(part, pool).catch((error: unknown) => {
      doneBytes -= counted;
      throw error;
    });
    if (readAll && options.tracking && found.unexpected.length < MAX_UNEXPECTED_FILES)
      found.unexpected.push(...unexpectedPages(options.tracking, sources, result.stored));
    return result;
  };
  const written = await overlapped(plan, { limit: PARTS_AT_ONCE, signal: job.signal }, async (files, turn) => {
    const result = await retryDuringOutage(waitForStorage, { ...job, signal: turn.signal }, () => tryPart(files, turn));
    for (const path of result.vanished) vanished.add(path);
    const bad = checksums ? await confirmBadPages(pgdata, result.suspects, checksums) : [];
    found.badPageCount += bad.length;
    found.badPages.push(...bad.slice(0, MAX_BAD_PAGES - found.badPages.length));
    return result.part;
  });
  await requireFoldersPresent(listing.watchedFolders);

  const parts = [...attempt.kept, ...written];
  return {
    ...found,
    warnings: capped(listing.warnings),
    files: parts.reduce((sum, { summary }) => sum + summary.files, 0),
    databaseBytes: parts.reduce((sum, { summary }) => sum + summary.bytes, 0),
    keptParts: attempt.kept.length,
    state: { attempt, listing, parts, vanished, lastPart },
  };
}
