// All that a rewind does while the server still runs. None of it changes the cluster.
import { rm } from 'node:fs/promises';
import type { Context } from '../../cluster/context';
import type { WalReader } from '../../history/wal-reader';
import { clipExtents } from '../../repository/backup-format/extents';
import { PAGE, pagesIn, type Run } from '../../repository/backup-format/pages';
import type { BackupRecord } from '../../repository/backups';
import { planBatches, type Wanted } from '../../repository/read-backup/batches';
import type { OpenBackup } from '../../repository/read-backup/read';
import type { Store } from '../../repository/store';
import { diskOf } from '../../system/disk';
import { listSome, plural, printable } from '../../text/format';
import { differingRuns } from '../files/allocate';
import { requireRoom } from '../files/room';
import { stagePages } from '../files/staged';
import { type Journal, recoveryFolder, type Rewind, type RewindOutlook } from '../journal';
import { replayedNames } from '../plan/build';
import { requireDiskSpace } from '../preflight/destination';
import { cannotRewind, requireRewindable } from './present';
import { type Candidate, pagesToSave, pagesToWrite, Survey } from './survey';

function bytesOf(candidates: Candidate[], runsOf: (candidate: Candidate) => Run[]): number {
  return candidates.reduce((sum, candidate) => sum + pagesIn(runsOf(candidate)) * PAGE, 0);
}

function wantedOf(candidate: Candidate): Wanted {
  return { file: candidate.file, extents: clipExtents(candidate.file.extents, pagesToWrite(candidate)) };
}

/** What backups have found of the disk, from the start of the chain that is used. Pure. */
function doubtsIn(backups: BackupRecord[], { full }: BackupRecord): string[] {
  const last = backups.findLast(({ id, read }) => id >= full && read?.doubtfulPages);
  if (!last?.read?.doubtfulPages) return [];
  return [
    `Backup ${last.id} found ${plural(last.read.doubtfulPages, 'page')} that the disk or another program may have spoilt. A rewind trusts the pages that it does not read. Unless you know the cause, leave --rewind out.`,
  ];
}

/** Refuses old data that is not sound, and a disk that is too full. Gives the journal its outlook, and the plan its sizes. */
export async function planRewind(
  context: Context,
  { store, inventory }: WalReader,
  journal: Journal & { rewind: Rewind },
  backup: OpenBackup,
  readOnly: boolean,
): Promise<void> {
  const { pgdata, plan } = journal;
  await requireRewindable(journal);
  const survey = await Survey.begin(context, store, journal, readOnly);
  const { tracking, why } = survey.tracked;
  const outlook: RewindOutlook = { method: tracking ? 'wal' : 'hashes', why, rewriteBytes: 0, readBytes: 0 };
  const growth: { path: string; size: number }[] = [];
  plan.fetchBytes = replayedNames(plan).reduce((sum, name) => sum + (inventory.wal.get(name)?.size ?? 0), 0);
  plan.diskBytes -= plan.backup.databaseBytes;
  for await (const candidates of survey.candidates()) {
    outlook.rewriteBytes += bytesOf(candidates, pagesToWrite);
    outlook.readBytes += bytesOf(candidates, pagesToSave);
    // Without the WAL, only the comparison tells how many pages must be saved. `prepareRewind` makes it.
    plan.diskBytes += bytesOf(candidates, (candidate) =>
      pagesToSave(tracking ? candidate : { ...candidate, runs: [] }),
    );
    for (const { length } of planBatches(store, candidates.map(wantedOf))) plan.fetchBytes += length;
    for (const { file, size } of candidates)
      growth.push({ path: file.path, size: Math.max(file.size - (size ?? 0), 0) });
  }
  if (survey.lost.length > 0) {
    const lost = listSome(survey.lost.map(printable));
    throw cannotRewind(pgdata, `nothing in the WAL explains why these files are missing or too short: ${lost}`);
  }
  plan.diskBytes += growth.reduce((sum, { size }) => sum + size, 0);
  journal.rewind.outlook = outlook;
  plan.warnings.push(...doubtsIn(inventory.backups, plan.backup));
  await requireDiskSpace(journal, backup, growth);
}

/** Reads the candidates' pages, and leaves those that do differ. */
export async function compared(
  { pool, job }: Context,
  { pgdata }: Journal,
  { contents }: Survey,
  candidates: Candidate[],
): Promise<Candidate[]> {
  const runs = await differingRuns(candidates, { pgdata, secret: contents.secret }, pool, job.signal);
  return candidates
    .map((candidate, row) => ({ ...candidate, runs: runs[row]! }))
    .filter(({ file, size, runs }) => runs.length > 0 || size !== file.size);
}

export function stagedFolder(journal: Journal): string {
  return recoveryFolder(journal, 'pages');
}

export function requireRoomToSave(pgdata: string, bytes: number): Promise<void> {
  const hint = 'Free some space, or use --delta, which saves nothing and so cannot be rolled back.';
  return requireRoom('rewind', [[pgdata, bytes]], hint);
}

/** Fetches the pages that will likely be needed, as far as the disk has room for them beside all else. */
export async function prepareRewind(context: Context, store: Store, journal: Journal): Promise<void> {
  const { pool, job } = context;
  const { pgdata, plan } = journal;
  const folder = stagedFolder(journal);
  await rm(folder, { recursive: true, force: true });
  const survey = await Survey.begin(context, store, journal);
  const { freeBytes } = await diskOf(pgdata);
  let [savedBytes, stagedBytes] = [0, 0];
  for await (const found of survey.candidates()) {
    job.progress({ doing: 'Fetching pages' });
    const candidates = survey.tracked.tracking ? found : await compared(context, journal, survey, found);
    savedBytes += bytesOf(candidates, pagesToSave);
    const bytes = bytesOf(candidates, pagesToWrite);
    if (plan.diskBytes + savedBytes + 2 * (stagedBytes + bytes) > freeBytes) continue;
    stagedBytes += bytes;
    await stagePages(store, survey.contents.secret, candidates.map(wantedOf), folder, pool, job.signal);
  }
  if (savedBytes + plan.diskBytes > freeBytes - stagedBytes) await rm(folder, { recursive: true, force: true });
  await requireRoomToSave(pgdata, savedBytes);
}
