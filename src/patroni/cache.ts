// Patroni keeps a copy of the dynamic configuration in the data directory, and writes it between two of its cycles.
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { DynamicConfig } from './patroni';

const CACHE = 'patroni.dynamic.json';

export function isUnderPatroni(pgdata: string): boolean {
  return existsSync(join(pgdata, CACHE));
}

/** Null if there is none. */
export function readCachedConfig(pgdata: string): Promise<DynamicConfig | null> {
  return readFile(join(pgdata, CACHE), 'utf8')
    .then((text) => JSON.parse(text) as DynamicConfig)
    .catch(() => null);
}
