// Proves that a rewind's old data can be put back, before anything of the recovered data is given up.
import type { Context } from '../../cluster/context';
import { reached } from '../../cluster/journals';
import { openStore } from '../../cluster/open-store';
import { messageOf, type PgtideError, refused } from '../../errors';
import { folderOf, isClusterData } from '../../postgres/data-files';
import { clipExtents } from '../../repository/backup-format/extents';
import { type Run, withoutRuns } from '../../repository/backup-format/pages';
import type { FileEntry } from '../../repository/backup-format/part-index';
import { tablespaceOf } from '../../repository/backup-format/paths';
import { hasStamp } from '../../repository/backup-format/stamps';
import { readBackup, type Tablespace } from '../../repository/backups';
import { movable, planBatches, withBatch } from '../../repository/read-backup/batches';
import { Contents } from '../../repository/read-backup/contents';
import { checkBackup } from '../../repository/read-backup/read';
import { checkPieces } from '../../repository/read-backup/unpack';
import { lanesFor } from '../../repository/storage/storage';
import type { Store } from '../../repository/store';
import { mapLimited } from '../../system/async';
import { realPlace } from '../../system/disk';
import { differingRuns } from '../files/allocate';
import { NOT_RESTORED } from '../files/restore';
import { requireRoom } from '../files/room';
import type { Journal, Rewind } from '../journal';
import { listPresent, standingOf } from './present';
import { findLostFile, readPack, requireSaved, runsIn, type Saved, TO_GO_ELSEWHERE } from './saved';
import { commonPages } from './survey';

/** The pages that a rollback takes from the backup, by path. Any other file of the backup is right already. */
export interface FromBackup {
  store: Store;
  pages: Map<string, Run[]>;
}

/** False until the rewind has begun to overwrite. */
export function hasOverwritten({ moves }: Journal): boolean {
  return moves[0]?.state === 'done';
}

/** True if a server, or a later recovery, may have written pages that were not saved. */
export function needsBackup(journal: Journal, rewind: Rewind): boolean {
  return hasOverwritten(journal) && (reached(journal, 'locked') || rewind.id !== journal.id);
}

function unreadable({ backup }: Rewind, error: unknown): PgtideError {
  const message = `The rollback of a rewind needs backup ${backup.id}, which cannot be read. ${messageOf(error)}`;
  return refused(message, `If it can be made readable, run "pgtide rollback" again. ${TO_GO_ELSEWHERE}`);
}

/** The first of the two repositories that has all of the backup's objects. */
async function storeWithBackup({ cluster }: Context, { plan }: Journal, rewind: Rewind): Promise<Store> {
  const tryIn = async (config: typeof cluster): Promise<Store> => {
    const store = await openStore(config, plan.system.systemId);
    if (!(await readBackup(store, rewind.backup.id))) throw new Error('It is no longer in the repository.');
    await checkBackup(store, rewind.backup, 'readable');
    return store;
  };
  return tryIn(cluster).catch(async (error: unknown) => {
    const second =
      cluster.mirror &&
      (await tryIn({ ...cluster, repository: cluster.mirror.repository, mirror: undefined }).catch(() => null));
    if (second) return second;
    throw unreadable(rewind, error);
  });
}

/** Throws if a part of the old data is gone. Changes nothing, and the server may be running. */
export async function requireOldData(context: Context, journal: Journal, rewind: Rewind): Promise<void> {
  const saved = await requireSaved(rewind);
  if (!hasOverwritten(journal)) return;
  const lost = await findLostFile(rewind, saved);
  if (lost) throw refused(`The old data is no longer whole: ${lost} is missing.`, TO_GO_ELSEWHERE);
  await readPack(context, journal.pgdata, rewind, saved, false);
  if (needsBackup(journal, rewind)) await storeWithBackup(context, journal, rewind);
}

/** One whose folder a move is yet to replace counts as gone. */
async function spacesInPlace({ pgdata, moves }: Journal, { backup, tablespaces }: Rewind): Promise<Tablespace[]> {
  const spaces: Tablespace[] = [];
  for (const space of backup.tablespaces) {
    const location = await realPlace(tablespaces[space.oid] ?? '/');
    if (!moves.some(({ from }) => from === location) && (await standingOf(pgdata, space, location)) === 'there')
      spaces.push(space);
  }
  return spaces;
}

/** Finds the pages that must come from the backup, reads each once, and checks the disks for room. The server is stopped. */
export async function provePagesFromBackup(context: Context, journal: Journal, rewind: Rewind): Promise<FromBackup> {
  const { pool, job } = context;
  const { pgdata } = journal;
  job.progress({ doing: 'Comparing pages' });
  const [saved, store] = [await requireSaved(rewind), await storeWithBackup(context, journal, rewind)];
  const contents = await Contents.open(store, rewind.backup);
  const { secret, manifest } = contents;
  const { files: present } = await listPresent(
    pgdata,
    new Set(manifest.folders),
    await spacesInPlace(journal, rewind),
    job.signal,
  );
  const [changed, made] = [new Map(saved.files.map((file) => [file.path, file])), new Set(saved.made)];
  const wasMade = (path: string): boolean => path !== '' && (made.has(path) || wasMade(folderOf(path)));
  const gains = new Map<string, number>();
  const gain = (path: string, bytes: number): void => {
    const folder = rewind.tablespaces[tablespaceOf(path)] ?? pgdata;
    gains.set(folder, (gains.get(folder) ?? 0) + bytes);
  };
  for (const [path, { size }] of present) gain(path, -size);

  const pages: FromBackup['pages'] = new Map();
  for (const part of manifest.parts) {
    const asked: { file: FileEntry; runs: Run[]; isThere: boolean }[] = [];
    for (const file of (await contents.index(part)).files) {
      const { path } = file;
      if (!isClusterData(path) || NOT_RESTORED.includes(path) || wasMade(path)) continue;
      const [now, old] = [present.get(path), changed.get(path)];
      gain(path, old?.size ?? file.size);
      if (now && !old && hasStamp(now, file)) continue;
      asked.push({ file, runs: unsavedPages(file, old), isThere: now?.isShared === false });
    }
    const differing = await differingRuns(
      asked.map(({ file, runs, isThere }) => ({ file, runs: isThere ? runs : [] })),
      { pgdata, secret },
      pool,
      job.signal,
    );
    asked.forEach(({ file, runs, isThere }, row) => pages.set(file.path, isThere ? differing[row]! : runs));
    const wanted = asked.map(({ file }) => ({ file, extents: clipExtents(file.extents, pages.get(file.path)!) }));
    await mapLimited(planBatches(store, wanted), lanesFor(store.storage, pool.size), (batch) => {
      job.signal.throwIfAborted();
      return withBatch(store, batch, secret, (fetched) => pool.run(checkPieces, fetched, movable(fetched))).catch(
        (error: unknown) => Promise.reject(unreadable(rewind, error)),
      );
    });
  }
  await requireRoom('rollback', gains, 'Free some space, and run "pgtide rollback" again.');
  return { store, pages };
}

/** The pages that the old data has as the backup does. Pure. */
function unsavedPages(file: FileEntry, old: Saved['files'][number] | undefined): Run[] {
  const count = commonPages({ file, size: old?.size ?? file.size });
  return withoutRuns([{ page: 0, count }], runsIn(old?.saved ?? []));
}
