import { rename, rm, writeFile } from 'node:fs/promises';
import { messageOf, PgtideError } from '../errors';
import type { Store } from '../repository/store';
import { getWal } from '../repository/wal';

/** Puts a checked file at `path`, whole or not at all. False only if the repository provably lacks it. */
export async function fetchFile(store: Store, name: string, path: string): Promise<boolean> {
  const file = await getWal(store, name);
  if (!file) return false;
  // A fixed name, so that killed calls leave one file at most. PostgreSQL syncs what it keeps.
  const temporary = `${path}.pgtide.tmp`;
  try {
    await rm(temporary, { force: true });
    await writeFile(temporary, file.bytes, { flag: 'wx', mode: 0o600 });
    await rename(temporary, path);
    return true;
  } catch (error) {
    await rm(temporary, { force: true }).catch(() => undefined);
    const hint = 'Check that its folder exists, is writable and has space.';
    throw new PgtideError('failed', `Could not write WAL file ${name} to ${path}: ${messageOf(error)}`, hint);
  }
}
