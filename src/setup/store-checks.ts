// What `check` says of a store: whether it would stop an intruder, and what in its settings will get in the way.
import { isColdClass, storageClassOf, storeOf } from '../config/stores';
import type { RepositoryConfig } from '../config/types';
import { messageOf } from '../errors';
import { readLogin, sasExpiry } from '../repository/storage/azure/credentials';
import type { Protection, Storage } from '../repository/storage/storage';
import type { Check } from './check-result';

const GUIDE = 'docs/reference/stores.md#protection';
const WARN_OF_EXPIRY_MS = 30 * 24 * 3600_000;

/** Pure. */
function describe(
  place: string,
  { mayDelete, mayOverwrite, keepsVersions }: Protection,
): { holds: boolean; detail: string } {
  const acts = [mayDelete && 'delete', mayOverwrite && 'overwrite'].filter(Boolean).join(' and ');
  if (!acts)
    return {
      holds: true,
      detail: `the store lets this host neither delete nor overwrite an object that it has written to ${place}`,
    };
  if (keepsVersions)
    return {
      holds: true,
      detail: `this host can ${acts} objects in ${place}, but the store keeps their old versions out of its reach`,
    };
  return { holds: false, detail: `an intruder on this host could ${acts} the backups in ${place}. See ${GUIDE}` };
}

/** `expires` says that this host is meant to delete. Where it is not, protection was probably intended. */
export async function checkProtection(storage: Storage, expires: boolean): Promise<Check> {
  const name = 'protection';
  // A folder is protected by snapshots, if at all, which cannot be seen from here.
  const canProtect = ![null, 'sftp'].includes(storeOf(storage.place));
  try {
    const found = (await storage.probeProtection?.()) ?? { mayDelete: true, mayOverwrite: true, keepsVersions: false };
    const { holds, detail } = describe(storage.place, found);
    return { name, result: holds || expires || !canProtect ? 'ok' : 'warning', detail, protected: holds };
  } catch (error) {
    return { name, result: 'warning', detail: `it could not be tried. ${messageOf(error)}` };
  }
}

export function checkStorageClass(repository: RepositoryConfig): Check[] {
  const storageClass = storageClassOf(repository);
  const detail = `backups go to ${storageClass}, so none can be restored, verified or drilled until it has been brought back, which takes hours`;
  return isColdClass(storageClass) ? [{ name: 'storage class', result: 'warning', detail }] : [];
}

export function checkSas({ place, azure }: RepositoryConfig): Check[] {
  const expiry = storeOf(place) === 'azure' ? sasExpiry(readLogin(azure?.credentialsFile)) : null;
  if (!expiry || expiry.getTime() > Date.now() + WARN_OF_EXPIRY_MS) return [];
  return [
    {
      name: 'credentials',
      result: 'warning',
      detail: `the SAS for ${place} expires at ${expiry.toISOString()}, and nothing can be stored after that`,
    },
  ];
}
