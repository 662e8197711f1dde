import { join } from 'node:path';
import type { Context } from '../archive/context';
import type { Catalogue } from '../archive/catalogue';
import { type Archive, loadArchive } from '../archive/load';
import { applyVerdicts, verdictsOf } from '../backup/proof';
import { isPgtideError, messageOf, PgtideError } from '../errors';
import { versionOf } from '../postgres/versions';
import type { BackupRecord } from '../repository/backups';
import { damagedBackups } from '../repository/reports';
import type { Store } from '../repository/store';
import { checkBackup } from './files/read';
import { readJournals, unfinishedRecovery, wasNeverOpened } from './journal';
import { archivedNames } from './plan/describe';
import { planRecovery } from './plan/planner';
import type { Goal, Plan } from './plan/types';
import { disclaimerOf } from './timeline';

/** The cluster's own WAL folder, and those that earlier recoveries set aside. */
export async function walFoldersOf(pgdata: string | undefined, store: Store): Promise<string[]> {
  if (!pgdata) return [];
  const aside = (await readJournals(pgdata)).flatMap(({ oldWal }) => oldWal ?? []);
  return [join(pgdata, versionOf(store.system.major).walFolder), ...aside];
}

/** A recovery that no user was let into did not make its timeline the live one, even if it could not say so itself. */
async function disregardUnopened(pgdata: string | undefined, catalogue: Catalogue): Promise<string[]> {
  const journal = pgdata ? await unfinishedRecovery(pgdata) : null;
  if (journal?.plan.system.systemId !== catalogue.system.systemId || !(await wasNeverOpened(journal))) return [];
  const record = await disclaimerOf(journal, 'failure');
  if (!record) return [];
  catalogue.records.push(record);
  catalogue.local = null;
  return [`Timeline ${record.abandons} does not count as live, since recovery ${journal.id} let no user into it.`];
}

export interface Proof {
  /** An earlier plan, whose backup and WAL need no second look. */
  proven?: Plan;
  /** Take summaries at their word, for a plan that will be proven again before it is acted on. */
  trusting?: boolean;
  readOnly?: boolean;
  /** A WAL folder that has outlived the link to it. */
  walLink?: string;
}

function flawedBackup(id: string, flaw: string): PgtideError {
  return new PgtideError(
    'refused',
    `Backup ${id} would not restore correctly. ${flaw}`,
    'Leave --backup out, and another is chosen. To salvage what this one holds all the same, restore it with --allow-flawed.',
  );
}

/** Plans from a backup that is not known to be damaged or, if none will do, from one that is. */
async function planAround({ reader }: Archive, goal: Goal, suspects: Set<string>): Promise<Plan> {
  const plan = await reader.settle((catalogue) => planRecovery(catalogue, goal));
  const { id } = plan.backup;
  if (!suspects.has(id)) return plan;
  const sound = reader.catalogue.backups.filter((backup) => !suspects.has(backup.id));
  const other = await reader
    .settle((catalogue) => planRecovery({ ...catalogue, backups: sound }, goal))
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
  { proven, trusting, readOnly, walLink }: Proof = {},
): Promise<{ plan: Plan; archive: Archive }> {
  const walFolders = [...(await walFoldersOf(context.cluster.pgdata, store)), ...(walLink ? [walLink] : [])];
  const archive = await loadArchive(context, store, { walFolders, withMirror: true, readOnly });
  const { reader, listing } = archive;
  const suspects = await damagedBackups(store);
  const warnings = listing.damaged.map(({ id, problem }) => `Backup ${id} is passed over. ${problem}`);
  const flaws = new Map<string, string>();
  const judge = async (backups: BackupRecord[], prove?: (backup: BackupRecord) => boolean): Promise<void> => {
    const verdicts = await verdictsOf(store, backups, { job: context.job, readOnly, prove });
    for (const { id, flaw } of verdicts.values()) {
      unjudged.delete(id);
      if (!flaw) continue;
      if (id === goal.backup && !goal.allowFlawed) throw flawedBackup(id, flaw.text);
      if (id === goal.backup) verdicts.delete(id);
      flaws.set(id, flaw.text);
    }
    applyVerdicts(archive, verdicts);
  };
  // One that an earlier release made is proved only if it is chosen, or if the choice depends on the age of its data.
  const unjudged = new Set(listing.complete.map(({ id }) => id));
  await judge(listing.complete, ({ source }) => source !== 'primary');
  warnings.push(...(await disregardUnopened(context.cluster.pgdata, reader.catalogue)));
  if (archive.otherHistory) {
    warnings.push(
      `The data directory has another history than the repository: WAL segment ${archive.otherHistory} differs, as after a disk snapshot was put back. This plan follows the repository, and leaves out what the server has written since they parted.`,
    );
  }
  const known = new Set(proven ? archivedNames(proven) : []);
  let damage: unknown;
  for (;;) {
    const plan = await planAround(archive, goal, suspects).catch((error: unknown) => {
      const [id, flaw] = [...flaws].at(-1) ?? [];
      const isUnreachable = isPgtideError(error, 'unreachable-target');
      if (damage || !id || !isUnreachable) throw damage ?? error;
      throw new PgtideError(error.code, `${error.message}\nBackup ${id} is passed over. ${flaw}`, error.hint);
    });
    if (unjudged.delete(plan.backup.id)) {
      await judge([plan.backup]);
      if (flaws.has(plan.backup.id)) continue;
    }
    try {
      if (plan.backup.id !== proven?.backup.id) await checkBackup(store, plan.backup, 'readable');
    } catch (error) {
      if (!isPgtideError(error, 'damaged') || goal.backup !== undefined) throw error;
      damage ??= error;
      warnings.push(`Backup ${plan.backup.id} is passed over. ${messageOf(error)}`);
      reader.catalogue.backups = reader.catalogue.backups.filter(({ id }) => id !== plan.backup.id);
      continue;
    }
    if (trusting || (await reader.prove(archivedNames(plan).filter((name) => !known.has(name))))) {
      // An older backup would not have been chosen anyway.
      for (const [id, flaw] of flaws) {
        if (id >= plan.backup.id)
          warnings.push(
            `Backup ${id} is ${id === plan.backup.id ? 'flawed, and is used as asked' : 'passed over'}. ${flaw}`,
          );
      }
      return { plan: { ...plan, warnings: [...warnings, ...plan.warnings] }, archive };
    }
  }
}
