import { lstat, realpath } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join, resolve } from 'node:path';

const MACHINE_CACHE = '/var/cache/pgtide';
const WRITABLE_BY_OTHERS = 0o022;
const STICKY = 0o1000;

/**
 * Where fetched programs are kept, best first. Root avoids its own home, which other users cannot enter, so what root
 * fetched serves everyone. `PGTIDE_CACHE` replaces the list.
 */
export function cacheFolders(): string[] {
  const { PGTIDE_CACHE, XDG_CACHE_HOME } = process.env;
  if (PGTIDE_CACHE) return [resolve(PGTIDE_CACHE)];
  const uid = process.getuid?.() ?? 0;
  const machine = [MACHINE_CACHE, '/var/tmp/pgtide-cache-0'];
  if (uid === 0) return machine;
  return [...personalCache(XDG_CACHE_HOME), `/var/tmp/pgtide-cache-${uid}`, ...machine];
}

function personalCache(base: string | undefined): string[] {
  try {
    return [join(base && isAbsolute(base) ? base : join(homedir(), '.cache'), 'pgtide')];
  } catch {
    // A container may run under an id that has no home.
    return [];
  }
}

/** The real path of `path`, if it exists and nobody but root and this user can have put it there. */
export async function trustedPath(path: string): Promise<string | null> {
  try {
    const real = await realpath(path);
    for (let at = real; ; at = dirname(at)) {
      const { uid, mode } = await lstat(at);
      if (uid !== 0 && uid !== process.getuid?.()) return null;
      if (mode & WRITABLE_BY_OTHERS && (at === real || !(mode & STICKY))) return null;
      if (at === '/') return real;
    }
  } catch {
    return null;
  }
}

/** The path of `entry` in the first cache that holds it and can be trusted. */
export async function findCached(entry: string): Promise<string | null> {
  for (const folder of cacheFolders()) {
    const trusted = await trustedPath(folder);
    const found = trusted && (await trustedPath(join(trusted, entry)));
    if (found) return found;
  }
  return null;
}
