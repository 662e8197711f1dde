import type { Context } from '../../cluster/context';
import { walFoldersOf } from '../../cluster/journals';
import { unfinishedRecovery, wasNeverOpened } from '../../cluster/unfinished-recovery';
import { isPgtideError, messageOf } from '../../errors';
import type { Inventory } from '../../history/inventory';
import { type Archive, loadArchive } from '../../history/load';
import { coldBackups } from '../../repository/backups';
import { checkBackup } from '../../repository/read-backup/read';
import { damagedBackups } from '../../repository/records/reports';
import type { Store } from '../../repository/store';
import type { Journal } from '../journal';
import { archivedNames } from '../plan/build';
import { planRecovery } from '../plan/planner';
import type { Goal, Plan } from '../plan/types';
import { abandonmentOf } from '../record-timeline';
import { FlawedBackups } from './flawed-backups';

/** A recovery that no user was let into did not make its timeline the live one, even if it could not say so itself. */
async function disregardUnopened(pgdata: string | undefined, inventory: Inventory): Promise<string[]> {
  const journal = pgdata ? await unfinishedRecovery<Journal>(pgdata) : null;
  if (journal?.plan.system.systemId !== inventory.system.systemId || !(await wasNeverOpened(journal))) return [];
  const record = await abandonmentOf(journal, 'failure');
  if (!record) return [];
  inventory.records.push(record);
  inventory.local = null;
  return [`Timeline ${record.abandons} does not count as live, since recovery ${journal.id} let no user into it.`];
}

export interface ProofOptions {
  /** An earlier plan, whose backup and WAL need no second look. */
  proven?: Plan;
  /** Take summaries at their word, for a plan that will be proven again before it is acted on. */
  trusting?: boolean;
  readOnly?: boolean;
  /** A WAL folder that has outlived the link to it. */
  walLink?: string;
}

/** Plans from a backup that is not known to be damaged or, if none will do, from one that is. */
async function planAround({ reader }: Archive, goal: Goal, suspects: Set<string>): Promise<Plan> {
  const plan = await reader.runAroundDamage((inventory) => planRecovery(inventory, goal));
  const { id } = plan.backup;
  if (!suspects.has(id)) return plan;
  const sound = reader.inventory.backups.filter((backup) => !suspects.has(backup.id));
  const other = await reader
    .runAroundDamage((inventory) => planRecovery({ ...inventory, backups: sound }, goal))
    .catch((error: unknown) => {
      if (isPgtideError(error, 'unreachable-target')) return null;
      throw error;
    });
  const warning = other
    ? `Backup ${id} is passed over, since damage was found in it.`
    : `Damage was found in backup ${id}, and no other will do. The restore fails if it meets that damage; try it with --to first.`;
  return { ...(other ?? plan), warnings: [warning, ...(other ?? plan).warnings] };
}

/**
 * Plans, and proves the plan: each segment is read, and the backup's objects are tried. What turns out to be damaged
 * is planned around.
 */
export async function provePlan(
  context: Context,
  store: Store,
  goal: Goal,
  { proven, trusting, readOnly, walLink }: ProofOptions = {},
): Promise<{ plan: Plan; archive: Archive }> {
  const walFolders = [...(await walFoldersOf(context.cluster.pgdata, store)), ...(walLink ? [walLink] : [])];
  const archive = await loadArchive(context, store, { walFolders, withMirror: true, readOnly });
  const { reader, listing } = archive;
  const suspects = await damagedBackups(store);
  const warnings = listing.damaged.map(({ id, problem }) => `Backup ${id} is passed over. ${problem}`);
  const flawed = await FlawedBackups.of(archive, goal, { job: context.job, readOnly });
  warnings.push(...(await disregardUnopened(context.cluster.pgdata, reader.inventory)));
  if (archive.unreached)
    warnings.push(
      `This plan has only the WAL that was streamed earlier, since the server's newest cannot be had. ${archive.unreached}`,
    );
  if (archive.otherHistory) {
    warnings.push(
      `The data directory has another history than the repository: WAL segment ${archive.otherHistory} differs, as after a disk snapshot was put back. This plan follows the repository, and leaves out what the server has written since they parted.`,
    );
  }
  const known = new Set(proven ? archivedNames(proven) : []);
  let damage: unknown;
  for (;;) {
    const plan = await planAround(archive, goal, suspects).catch((error: unknown) => {
      throw damage ?? flawed.explain(error);
    });
    if (await flawed.provesFlawed(plan.backup)) continue;
    try {
      if (plan.backup.id !== proven?.backup.id) await checkBackup(store, plan.backup, 'readable');
    } catch (error) {
      if (!isPgtideError(error, 'damaged') || goal.backup !== undefined) throw error;
      damage ??= error;
      warnings.push(`Backup ${plan.backup.id} is passed over. ${messageOf(error)}`);
      reader.inventory.backups = reader.inventory.backups.filter(({ id }) => id !== plan.backup.id);
      continue;
    }
    if (trusting || (await reader.prove(archivedNames(plan).filter((name) => !known.has(name))))) {
      warnings.push(...flawed.warnings(plan.backup.id));
      if (store.fallback && (await coldBackups(store, [plan.backup])).size > 0)
        warnings.push(
          `Backup ${plan.backup.id} is cold in ${store.storage.place}. What has not been brought back there is read from ${store.fallback.storage.place}.`,
        );
      return { plan: { ...plan, warnings: [...warnings, ...plan.warnings] }, archive };
    }
  }
}
