import { constants } from 'node:fs';
import { copyFile, mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { PgtideError } from '../../errors';
import type { Archive } from '../../history/load';
import { parseSegmentName } from '../../postgres/lsn';
import { versionOf } from '../../postgres/versions';
import { validLength } from '../../postgres/wal/scan';
import { namesIn, syncPath, writeDurably } from '../../system/files';
import { type Journal, recoveryFolder } from '../journal';
import { isPartial } from './left-out';
import { removeEntries, rolledBackFolder } from './set-aside';

export function walFolderOf({ pgdata, plan }: Journal): string {
  return join(pgdata, versionOf(plan.system.major).walFolder);
}

/** Where a rollback puts the recovered server's WAL. */
export function rolledBackWal({ oldWal, moves }: Journal): string | null {
  const move = moves.find(({ to }) => `${oldWal}/`.startsWith(`${to}/`));
  return move && oldWal ? rolledBackFolder(move) + oldWal.slice(move.to.length) : null;
}

/**
 * Copies the plan's unarchived WAL into the recovery's own folder, before a live server can recycle it. Each file gets
 * the status that it is to have: the new server archives a finished segment, and never one that the old server might
 * write on in after a rollback.
 */
export async function stageWal(journal: Journal, { reader, localHistories }: Archive): Promise<void> {
  const { system, wal } = journal.plan;
  const folder = recoveryFolder(journal, 'wal');
  await mkdir(join(folder, 'archive_status'), { recursive: true, mode: 0o700 });
  const stage = async (name: string, bytes: Buffer, status: 'ready' | 'done'): Promise<void> => {
    await rm(join(folder, 'archive_status', `${name}.${status === 'ready' ? 'done' : 'ready'}`), { force: true });
    await writeDurably(join(folder, name), bytes);
    await writeDurably(join(folder, 'archive_status', `${name}.${status}`), '');
  };
  for (const { name, whole } of wal.unarchived) {
    const bytes = await reader.bytes(name);
    if (validLength(system, parseSegmentName(name, system.segmentSize).segment, bytes) === 0) {
      throw new PgtideError(
        'unavailable',
        `The server recycled WAL segment ${name} while it was being read.`,
        'Try again.',
      );
    }
    const finished = whole && reader.inventory.wal.get(name)?.file.endsWith(`/${name}`);
    await stage(name, Buffer.concat([bytes], system.segmentSize), finished ? 'ready' : 'done');
  }
  for (const { name, path } of localHistories) await stage(name, await readFile(path), 'ready');
}

export async function clearWalFolder(journal: Journal): Promise<void> {
  const folder = walFolderOf(journal);
  await removeEntries({ from: folder, to: '', state: 'done' });
  await mkdir(join(folder, 'archive_status'), { recursive: true, mode: 0o700 });
  await Promise.all([syncPath(folder), syncPath(journal.pgdata)]);
}

export async function copyStagedWal(journal: Journal): Promise<void> {
  // Its feed reads them where they are.
  if (isPartial(journal.request.copy?.scratch)) return;
  const [from, to] = [recoveryFolder(journal, 'wal'), walFolderOf(journal)];
  for (const status of (await namesIn(join(from, 'archive_status'))).filter((name) => /\.(ready|done)$/.test(name))) {
    const name = status.slice(0, status.lastIndexOf('.'));
    await copyFile(join(from, name), join(to, name), constants.COPYFILE_FICLONE);
    await writeFile(join(to, 'archive_status', status), '', { mode: 0o600 });
    await syncPath(join(to, name));
  }
  await Promise.all([syncPath(to), syncPath(join(to, 'archive_status'))]);
}
