// Which pages of a data directory can differ from a backup of it.
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Context } from '../cluster/context';
import { isPgtideError } from '../errors';
import { type Control, CONTROL_FILE, hintLogging, readControl } from '../postgres/control';
import { type RelationFile, relationFile } from '../postgres/data-files';
import { parseLsn, segmentOf } from '../postgres/lsn';
import { findPostmaster } from '../postgres/server';
import type { Lineage } from '../postgres/timeline-history';
import type { PageMap, WrittenRelation } from '../postgres/wal/page-map';
import { allPages, PAGE, pageCount, pushRun, type Run } from '../repository/backup-format/pages';
import type { FileEntry } from '../repository/backup-format/part-index';
import { type FileStatus, hasStamp, mayBeSameFile } from '../repository/backup-format/stamps';
import type { BackupRecord } from '../repository/backups';
import { inOneLook } from '../repository/one-look';
import type { Store } from '../repository/store';
import { mapLimited } from '../system/async';
import { followWal, lastKnownSegment, lastRecord, nameOn } from './follow-wal';
import { lineageTo } from './inventory';
import { loadArchive } from './load';
import { WalWentAway } from './raw-wal';
import { summarisedNames } from './summaries';
import type { WalReader } from './wal-reader';

/** The WAL since a backup began, where it is proved to name every page of a main fork that the server has written. */
export interface PageTracking {
  map: PageMap;
  blocksPerFile: number;
  /** When the backup ended. In milliseconds, as are the next. */
  backedUpAt: number;
  /** The map has every page that was written before this moment, by this host's clock and by that of the file system. */
  mappedAt: number;
  /** The last moment at which the server is known to have run. A file that changed later was changed by something else. */
  ranUntil: number;
}

/** `why` says why the WAL proves nothing, and completes "because …". */
export type Tracked = { tracking: PageTracking; why?: undefined } | { tracking: null; why: string };

const TRIES = 3;
const ALWAYS_READ_BYTES = 2 ** 30;

/** What rules the WAL out before any of it is read. Pure. */
function obstacle(backup: BackupRecord, control: Control): string | null {
  const logging = hintLogging(control);
  if (control.system.major < 10) return 'PostgreSQL 9.6 leaves hash indexes out of the WAL';
  if (control.pageSize !== PAGE) return "the cluster's pages are not of 8 kB";
  if (logging === 'off') return 'the cluster has neither data checksums nor wal_log_hints';
  if (backup.hintLogging === undefined) return `an earlier release of pgtide took backup ${backup.id}`;
  if (backup.hintLogging !== logging)
    return `${[logging, backup.hintLogging].includes('checksums') ? 'data checksums were' : 'wal_log_hints was'} turned on or off after backup ${backup.id}`;
  if (backup.source !== 'primary') return `backup ${backup.id} is not that of a running primary`;
  if (control.state !== 'production' && control.state !== 'shut-down') return 'the server is or was in recovery';
  const descends = control.timeline === backup.timeline && control.redo >= parseLsn(backup.startLsn);
  return descends ? null : `the cluster was recovered or promoted after backup ${backup.id}`;
}

/** The size of the WAL from segment `first` on that has no summary, and so would have to be read. */
async function unsummarisedBytes({ store, inventory }: WalReader, lineage: Lineage, first: number): Promise<number> {
  const length = Math.max(lastKnownSegment(inventory, lineage) - first + 1, 0);
  const { segmentSize } = store.system;
  if (length * segmentSize <= ALWAYS_READ_BYTES) return 0;
  const names = Array.from({ length }, (_, ahead) => nameOn(inventory, lineage, first + ahead));
  const folders = [...new Set(names.map((name) => name.slice(0, 16)))];
  const done = new Set(
    (await mapLimited(folders, 8, async (folder) => [...(await summarisedNames(store, folder))])).flat(),
  );
  return names.filter((name) => !done.has(name)).length * segmentSize;
}

async function track(
  context: Context,
  store: Store,
  backup: BackupRecord,
  pgdata: string,
  readOnly: boolean,
): Promise<Tracked> {
  const untracked = (why: string): Tracked => ({ tracking: null, why });
  const isRunning = (await findPostmaster(pgdata)) !== null;
  const control = await readControl(pgdata);
  const { mtimeMs: controlWrittenAt } = await stat(join(pgdata, CONTROL_FILE));
  const mappedAt = Math.min(Date.now(), controlWrittenAt);
  const why = obstacle(backup, control);
  if (why) return untracked(why);

  const walFolders = [join(pgdata, control.version.walFolder)];
  const { reader, otherHistory } = await loadArchive(context, store, { walFolders, withMirror: true, readOnly });
  if (otherHistory) return untracked('the data directory has another history than the repository');
  const { inventory } = reader;
  const start = parseLsn(backup.startLsn);
  const first = segmentOf(start, store.system.segmentSize);
  const lineage = lineageTo(inventory, control.timeline);
  if ((await unsummarisedBytes(reader, lineage, first)) > Math.max(backup.databaseBytes, ALWAYS_READ_BYTES))
    return untracked('the WAL that "pgtide serve" has not summarised yet is larger than the cluster');
  const { scanned, stop } = await reader.run(followWal(inventory, lineage, first, () => false));
  if ('name' in stop) return untracked(`WAL segment ${stop.name} ${stop.problem}`);
  if ((lastRecord(scanned)?.lsn ?? 0n) < control.checkpoint)
    return untracked("the WAL ends before the server's last checkpoint");

  const map = await reader.pageMap(scanned.map(({ name }) => name));
  if (map.isOpaque) return untracked('an extension writes WAL of its own, whose effect pgtide does not know');
  // Nothing shows what was done to the files of a server that was down, once it has written to them again.
  const lastStop = !isRunning && control.state === 'shut-down' ? control.checkpoint : null;
  if (map.stops.some((lsn) => lsn >= start && lsn !== lastStop))
    return untracked(`the server was restarted after backup ${backup.id}`);
  const ranUntil = isRunning ? Infinity : controlWrittenAt;
  return {
    tracking: {
      map,
      blocksPerFile: control.blocksPerFile,
      backedUpAt: Date.parse(backup.stoppedAt),
      mappedAt,
      ranUntil,
    },
  };
}

/** Follows the WAL from a backup's start to the last that the server in `pgdata` has written. */
export async function trackPages(
  context: Context,
  store: Store,
  backup: BackupRecord,
  pgdata: string,
  readOnly = false,
): Promise<Tracked> {
  for (let tries = 1; ; tries++) {
    try {
      return await inOneLook(store, (seen) => track(context, seen, backup, pgdata, readOnly));
    } catch (error) {
      if (error instanceof WalWentAway && tries < TRIES) continue;
      if (!(error instanceof WalWentAway) && !isPgtideError(error, 'damaged')) throw error;
      return { tracking: null, why: 'some of the WAL cannot be read' };
    }
  }
}

function mainFork(path: string): RelationFile | null {
  const relation = relationFile(path);
  return relation?.fork === 'main' ? relation : null;
}

/** The first page is always among them, since SP-GiST writes its own without a record. */
function runsOf({ limit, bits }: WrittenRelation, firstBlock: number, pages: number, kept: number): Run[] {
  const runs: Run[] = [];
  const tail = Math.max(Math.min(limit - firstBlock, kept, pages), 0);
  for (let page = 0; page < tail; page++) {
    const block = firstBlock + page;
    if (page === 0 || (bits[block >>> 3] ?? 0) & (1 << (block & 7))) pushRun(runs, page, 1);
  }
  pushRun(runs, tail, pages - tail);
  return runs;
}

/** Among a file's first `pages` pages, those that the WAL may have written; null if it says nothing of the file. Pure. */
export function pagesNamed(
  { map, blocksPerFile }: PageTracking,
  path: string,
  pages: number,
  kept = pages,
): Run[] | null {
  const relation = mainFork(path);
  const written = relation && map.of(relation);
  return written ? runsOf(written, relation.segment * blocksPerFile, pages, kept) : null;
}

/** True if a backup holds more of a main fork's file than there is now, and nothing in the WAL has cut or dropped it. Pure. */
export function hasLostPages({ map, blocksPerFile }: PageTracking, held: FileEntry, size: number): boolean {
  const relation = size < held.size ? mainFork(held.path) : null;
  return relation !== null && (map.of(relation)?.limit ?? Infinity) > relation.segment * blocksPerFile + size / PAGE;
}

/** The pages of a file that must be read to learn where it differs from what a backup holds of it. Pure. */
export function pagesToCompare(tracking: PageTracking | null, file: FileStatus, held: FileEntry): Run[] {
  if (hasStamp(file, held)) return [];
  if (!tracking || !mainFork(held.path) || file.ctimeMs > tracking.ranUntil || !mayBeSameFile(file, held.stamp))
    return allPages(file.size);
  const named = pagesNamed(tracking, held.path, pageCount(file.size), Math.floor(held.size / PAGE));
  if (named) return named;
  // The WAL says nothing of it. Either it was merely too fresh for a stamp, or something else has written to it.
  const wasFresh = held.stamp === null && file.size === held.size && file.ctimeMs < tracking.backedUpAt;
  return allPages(wasFresh ? Math.min(file.size, PAGE) : file.size);
}
