import { formatLsn, type Lsn } from '../postgres/lsn';
import type { Store } from './store';

const KEY = /^horizon\/([0-9A-F]{16})\.json$/;

async function horizons(store: Store): Promise<string[]> {
  const keys = (await store.list('horizon/')).map(({ key }) => key);
  return keys.filter((key) => KEY.test(key)).sort();
}

/** Expiry has removed WAL below this position, on any timeline, so a hole there is no gap. Null if it removed none. */
export async function readHorizon(store: Store): Promise<Lsn | null> {
  const highest = (await horizons(store)).at(-1);
  return highest ? BigInt(highest.replace(KEY, '0x$1')) : null;
}

/** Call it before removing the WAL. The horizon never moves back. */
export async function raiseHorizon(store: Store, lsn: Lsn): Promise<void> {
  const key = `horizon/${lsn.toString(16).toUpperCase().padStart(16, '0')}.json`;
  await store.putRecord(key, { lsn: formatLsn(lsn) });
  await store.remove((await horizons(store)).slice(0, -1));
}
