import type { Context } from '../cluster/context';
import { nameOn } from '../history/follow-wal';
import { needListed } from '../history/inventory';
import type { WalReader } from '../history/wal-reader';
import { parseLsn } from '../postgres/lsn';
import type { Lineage } from '../postgres/timeline-history';
import type { BackupRecord } from '../repository/backups';
import { openBackup } from '../repository/read-backup/read';
import type { ChangeSource } from './types';

/** A stored backup and the WAL that follows it on a lineage, up to `lastSegment`. */
export async function openSource(
  { pool, job }: Context,
  reader: WalReader,
  { lineage, backup, lastSegment }: { lineage: Lineage; backup: BackupRecord; lastSegment: number },
): Promise<ChangeSource> {
  const { inventory, store } = reader;
  await reader.run(needListed(inventory, lastSegment, lastSegment));
  const opened = await openBackup(store, backup);
  const sizes = new Map((await opened.files()).map(({ path, size }) => [path, size]));
  const read = async (path: string, mostBytes = Infinity): Promise<Buffer | null> =>
    (sizes.get(path) ?? 0) > mostBytes ? null : opened.read(path);
  return {
    format: store.system,
    backup: { startLsn: parseLsn(backup.startLsn), files: [...sizes.keys()], read },
    lastSegment,
    lastIsOpen: inventory.wal.get(nameOn(inventory, lineage, lastSegment))?.kind !== 'segment',
    load: (segment) => reader.bytes(nameOn(inventory, lineage, segment)),
    pool,
    job,
  };
}
