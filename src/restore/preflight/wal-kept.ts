import { PgtideError } from '../../errors';
import { releaseLease } from '../../repository/records/leases';
import { noticedSegments } from '../../repository/records/notices';
import type { Store } from '../../repository/store';
import { listWalAround, wholeSegments } from '../../repository/wal';
import type { Journal } from '../journal';
import { archivedNames } from '../plan/build';

async function without(names: string[], store: Store): Promise<string[]> {
  // A notice is removed only after its segments, so it is read before they are listed.
  const going = await noticedSegments(store);
  const listed = await listWalAround(store, names);
  const stored = wholeSegments(listed);
  return names.filter((name) => going.has(name) || !stored.has(name));
}

/**
 * Call it once the recovery holds its lease. Expiry gives notice of segments and then looks for leases, so either it
 * has seen the lease and stops, or this sees the notice or the hole, and gives the lease up.
 */
export async function requireWalKept(store: Store, { id, plan }: Pick<Journal, 'id' | 'plan'>): Promise<void> {
  const lacking = await without(archivedNames(plan), store);
  const [lost] =
    lacking.length > 0 && store.fallback ? await without(lacking, store.fallback).catch(() => lacking) : lacking;
  if (lost === undefined) return;
  await releaseLease(store, id);
  throw new PgtideError(
    'unavailable',
    `WAL segment ${lost}, which this recovery needs, is being expired.`,
    'Start the restore again: it then names the nearest moment that is kept.',
  );
}
