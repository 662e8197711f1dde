import type { z } from 'zod';
import type { Context } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import { verdictsOf, withoutFlawed } from '../history/prove-backup';
import { type BackupRecord, backupSchema, coldBackups, listBackups } from '../repository/backups';
import { listPins } from '../repository/records/pins';
import { listTimelineRecords, type TimelineRecord } from '../repository/records/timelines';
import { openRepository } from '../repository/repository';

const infoSchema = backupSchema.omit({
  full: true,
  limits: true,
  superuser: true,
  pgdata: true,
  tablespaces: true,
  manifest: true,
  hintLogging: true,
  readAllAt: true,
});

/** A backup as `--json` and the workflow's result give it. */
export type BackupInfo = z.infer<typeof infoSchema>;

export interface BackupList {
  cluster: string;
  system: { id: string; major: number };
  /** Those from before an upgrade, which `--system` selects. */
  otherSystems: { id: string; major: number }[];
  /** Complete ones, oldest first. */
  backups: (BackupInfo & { pinned: boolean; cold?: true })[];
  damaged: { id: string; problem: string }[];
  recoveries: TimelineRecord[];
}

export function infoOf(backup: BackupRecord): BackupInfo {
  return infoSchema.parse(backup);
}

export async function describeBackups({ cluster, job }: Context, { system }: { system?: string }): Promise<BackupList> {
  const store = await openStore(cluster, system);
  const [{ complete, damaged }, pins, recoveries, systems] = await Promise.all([
    listBackups(store).then(async (listing) =>
      withoutFlawed(listing, await verdictsOf(store, listing.complete, { job })),
    ),
    listPins(store),
    listTimelineRecords(store),
    openRepository(cluster).then((repository) => repository.systems()),
  ]);
  const cold = await coldBackups(store, complete);
  const { systemId, major } = store.system;
  return {
    cluster: cluster.name,
    system: { id: systemId, major },
    otherSystems: systems
      .filter((other) => other.systemId !== systemId)
      .map((other) => ({ id: other.systemId, major: other.major })),
    backups: complete.map((backup) => ({
      ...infoOf(backup),
      pinned: pins.includes(backup.id),
      ...(cold.has(backup.id) && { cold: true as const }),
    })),
    damaged,
    recoveries,
  };
}
