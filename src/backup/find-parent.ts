import type { Context } from '../cluster/context';
import { isColdClass, storageClassOf } from '../config/stores';
import { verdictsOf } from '../history/prove-backup';
import { type BackupRecord, coldBackups, listBackups } from '../repository/backups';
import { damageIn } from '../repository/damaged';
import { inOneLook } from '../repository/one-look';
import { checkBackup } from '../repository/read-backup/read';
import { damagedBackups } from '../repository/records/reports';
import { touchVerdicts } from '../repository/records/verdicts';
import { type Store, withoutFallback } from '../repository/store';
import { type BackupKind, chooseParent } from './choose-parent';

interface Found {
  complete: BackupRecord[];
  /** Null for a full backup. */
  parent: BackupRecord | null;
  warnings: string[];
}

/** The backup that `chooseParent` picks, unless it cannot be built on. */
export function findParent(context: Context, whole: Store, kind: BackupKind | undefined): Promise<Found> {
  const { backup, repository } = context.cluster;
  return inOneLook(whole, async (store, askEarly) => {
    if (kind !== 'full')
      askEarly(
        () => damagedBackups(store),
        () => touchVerdicts(store),
      );
    const { complete } = await listBackups(store);
    const full = (...warnings: string[]): Found => ({ complete, parent: null, warnings });
    const parent = chooseParent(complete, kind, backup.fullEvery, Date.now());
    if (!parent || (await damagedBackups(store)).has(parent.id)) return full();
    // It would keep a flawed backup from ever expiring.
    if ((await verdictsOf(store, [parent], context)).get(parent.id)?.flaw) return full();
    // Unless backups are meant to be cold, the new one must not need anything that is.
    const mustRead = !isColdClass(storageClassOf(repository));
    const damage = await checkBackup(withoutFallback(store), parent, mustRead ? 'readable' : 'listed').catch(damageIn);
    if (damage) return full(`This is a full backup, since the last one cannot be built on. ${damage}`);
    if (mustRead && (await coldBackups(store, [parent])).size > 0)
      return full('This is a full backup, since the last one has been moved to a cold storage class.');
    return { complete, parent, warnings: [] };
  });
}
