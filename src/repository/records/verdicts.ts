// Whether PostgreSQL can restore a backup, as proved from its WAL. A verdict lies outside the backup's folder, so one
// that is left without its backup shows that the backup was removed by something other than expiry.
import { isDeepStrictEqual } from 'node:util';
import * as z from 'zod';
import { mapLimited } from '../../system/async';
import { backupId, backupIds, backupRecordKey } from '../backups';
import { nullIfDamaged } from '../damaged';
import type { Store } from '../store';

const FOLDER = 'verdicts/';

const flawSchema = z.object({ cause: z.enum(['timing', 'other-history', 'settings', 'damage']), text: z.string() });

const schema = z.object({
  id: backupId,
  flaw: flawSchema.nullable(),
  /** The earliest moment that the backup can give. For a standby that lags or a stopped server, it is before the backup ended. */
  consistentAt: z.iso.datetime(),
});

/** Why a backup whose objects are all whole does not restore. Starting again cures a flaw of timing. */
export type Flaw = z.infer<typeof flawSchema>;
export type Verdict = z.infer<typeof schema>;

export function verdictKey(id: string): string {
  return `${FOLDER}${backupId.parse(id)}.json`;
}

/** A verdict is derived data, so a damaged one counts as none. */
export function readVerdict(store: Store, id: string): Promise<Verdict | null> {
  return store.getRecord(verdictKey(id), (value) => schema.parse(value)).catch(nullIfDamaged);
}

/** Replaces a verdict that differs. Expiry may come by meanwhile, so the backup is looked for afterwards. */
export async function saveVerdict(store: Store, verdict: Verdict): Promise<void> {
  const key = verdictKey(verdict.id);
  if ((await store.putRecord(key, verdict)) === 'exists') {
    if (isDeepStrictEqual(await readVerdict(store, verdict.id), verdict)) return;
    await store.remove([key]);
    await store.putRecord(key, verdict);
  }
  if ((await store.list(backupRecordKey(verdict.id))).length === 0) await store.remove([key]);
}

/** The ids of the backups that have a verdict. */
export async function listVerdicts(store: Store): Promise<string[]> {
  const ids = (await store.list(FOLDER)).map(({ key }) => key.slice(FOLDER.length, -'.json'.length));
  return ids.filter((id) => backupId.safeParse(id).success).sort();
}

/** Reads every backup's verdict, for `askEarly`. */
export async function touchVerdicts(store: Store): Promise<void> {
  await mapLimited(await backupIds(store), 64, (id) => readVerdict(store, id));
}
