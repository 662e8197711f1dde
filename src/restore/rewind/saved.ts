// What a rewind keeps of the old data. That data is the backup, with the saved pages and sizes, without what the rewind
// made, and with the strays.
import { lstat, mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Context } from '../../cluster/context';
import { messageOf, refused } from '../../errors';
import { CONTROL_FILE } from '../../postgres/control';
import type { Run } from '../../repository/backup-format/pages';
import { tablespaceOf } from '../../repository/backup-format/paths';
import { pin } from '../../repository/records/pins';
import { decodeRecord, encodeRecord, type Store } from '../../repository/store';
import { mapLimited } from '../../system/async';
import { syncPath, unlessAbsent, writeDurably } from '../../system/files';
import type { Journal, Rewind } from '../journal';
import { type Chunk, planChunks, returnChunk, saveChunk } from './pack';
import { compared, requireRoomToSave } from './prepare';
import { requireRewindable } from './present';
import { pagesToSave, pagesToWrite, Survey } from './survey';

export interface Saved {
  /** The backup's files that the old data had otherwise. Runs are a first page and a count, in turn. */
  files: { path: string; size: number | null; toWrite: number[]; saved: number[] }[];
  /** One for each chunk of the pack. */
  checksums: string[];
  /** What the backup lacks, or has as something else. These are moved aside whole. */
  strays: string[];
  /** What the old data lacked. */
  made: string[];
  /** The names in the data directory that are left alone. */
  foreign: string[];
}

export const TO_GO_ELSEWHERE = 'To go to another moment, such as the one before that recovery, run "pgtide restore".';

function flat(runs: Run[]): number[] {
  return runs.flatMap(({ page, count }) => [page, count]);
}

export function runsIn(numbers: number[]): Run[] {
  return Array.from({ length: numbers.length / 2 }, (_, row) => ({
    page: numbers[row * 2]!,
    count: numbers[row * 2 + 1]!,
  }));
}

function packOf({ folder }: Rewind): string {
  return join(folder, 'pages');
}

function chunksOf({ files }: Pick<Saved, 'files'>): Chunk[] {
  return planChunks(files.map(({ path, size, saved }) => ({ path, size: size ?? 0, runs: runsIn(saved) })));
}

export async function requireSaved({ folder }: Rewind): Promise<Saved> {
  const path = join(folder, 'saved.json');
  const bytes = await unlessAbsent(readFile(path));
  if (!bytes) throw refused(`The old data is no longer in ${folder}.`, TO_GO_ELSEWHERE);
  return decodeRecord(bytes, path, (value) => value as Saved, Infinity);
}

/** Checks the saved pages and, with `writes`, puts them back. */
export function readPack(
  { pool, job }: Context,
  pgdata: string,
  rewind: Rewind,
  saved: Saved,
  writes: boolean,
): Promise<unknown> {
  return mapLimited(chunksOf(saved), pool.size * 2, (chunk, row) => {
    job.signal.throwIfAborted();
    return pool.run(returnChunk, { pgdata, pack: packOf(rewind), chunk, checksum: saved.checksums[row]!, writes });
  });
}

/** Saves all that the rewind will overwrite, durably. The server is stopped, and its data stays as it is. */
export async function saveOldPages(context: Context, store: Store, journal: Journal, rewind: Rewind): Promise<void> {
  const { pool, job } = context;
  const { pgdata } = journal;
  job.progress({ doing: 'Comparing pages' });
  await requireRewindable(journal);
  await rm(rewind.folder, { recursive: true, force: true });
  await pin(store, rewind.backup.id, rewind.id).catch((error: unknown) =>
    journal.notes.push(
      `A rollback needs backup ${rewind.backup.id}, which could not be pinned, so expiry may remove it. ${messageOf(error)}`,
    ),
  );
  const survey = await Survey.begin(context, store, journal);
  const files: Saved['files'] = [];
  for await (const candidates of survey.candidates()) {
    for (const candidate of await compared(context, journal, survey, candidates)) {
      const { file, size } = candidate;
      files.push({
        path: file.path,
        size,
        toWrite: flat(pagesToWrite(candidate)),
        saved: flat(pagesToSave(candidate)),
      });
    }
  }
  const chunks = chunksOf({ files });
  const totalBytes = chunks.reduce((sum, { length }) => sum + length, 0);
  await requireRoomToSave(pgdata, totalBytes);
  const pack = packOf(rewind);
  await mkdir(rewind.folder, { mode: 0o700 });
  await writeFile(pack, '', { mode: 0o600 });
  const checksums = await mapLimited(chunks, pool.size * 2, (chunk) => {
    job.signal.throwIfAborted();
    job.progress({ doing: 'Saving the old pages', doneBytes: chunk.at, totalBytes });
    return pool.run(saveChunk, { pgdata, pack, chunk });
  });
  await Promise.all([syncPath(pack), syncPath(pgdata)]);
  const saved: Saved = { files, checksums, ...survey.names() };
  await writeDurably(join(rewind.folder, 'saved.json'), encodeRecord(saved, 0));
}

/** A stray stays on its own disk. */
function asideOf({ folder, tablespaceFolders }: Rewind, path: string): string {
  return join(tablespaceFolders[tablespaceOf(path)] ?? folder, 'files', path);
}

/** Safe to repeat. A crash leaves each in one place or the other. */
async function moveAll(moves: { from: string; to: string }[]): Promise<void> {
  const folders = new Set<string>();
  for (const folder of new Set(moves.map(({ to }) => dirname(to)))) {
    const first = await mkdir(folder, { recursive: true, mode: 0o700 });
    for (let made = folder; first && made.length >= first.length; made = dirname(made)) folders.add(dirname(made));
  }
  await mapLimited(moves, 4, async ({ from, to }) => {
    folders.add(dirname(from)).add(dirname(to));
    if (await unlessAbsent(lstat(from))) await rename(from, to);
  });
  await mapLimited([...folders], 4, (folder) => unlessAbsent(syncPath(folder)));
}

/** `pg_control` is the first to go and the last to return, so that no server starts on anything in between. */
export async function moveStrays(
  pgdata: string,
  rewind: Rewind,
  { strays }: Saved,
  way: 'aside' | 'back',
): Promise<void> {
  const groups = [[CONTROL_FILE], strays.filter((path) => path !== CONTROL_FILE)];
  for (const paths of way === 'aside' ? groups : groups.reverse()) {
    const places = paths.map((path) => [join(pgdata, path), asideOf(rewind, path)] as const);
    await moveAll(
      places.map(([own, aside]) => (way === 'aside' ? { from: own, to: aside } : { from: aside, to: own })),
    );
  }
}

/** The pack or the first stray, if it is no longer where it was put. */
export async function findLostFile(rewind: Rewind, { strays }: Saved): Promise<string | undefined> {
  const places = [packOf(rewind), ...strays.map((path) => asideOf(rewind, path))];
  const found = await mapLimited(places, 8, (place) => unlessAbsent(lstat(place)));
  return places.find((_, row) => !found[row]);
}
