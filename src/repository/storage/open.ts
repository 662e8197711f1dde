import { createRequire } from 'node:module';
import { join } from 'node:path';
import { type StoreKind, storeOf } from '../../config/stores';
import type { RepositoryConfig } from '../../config/types';
import { bundlePath } from '../../system/paths';
import { listLocalClusters, LocalStorage } from './local';
import type { Storage } from './storage';

/** What a driver's bundle exports. Each is a bundle of its own, so that its libraries load only when they are needed. */
export interface DriverBundle {
  open: (repository: RepositoryConfig, cluster: string) => Storage;
  listClusters: (repository: RepositoryConfig) => Promise<string[]>;
}

const bundles: Partial<Record<StoreKind, DriverBundle>> = {};
/** One for each place, so that a process's jobs share their connections. */
const opened = new Map<string, Storage>();

function load(kind: StoreKind): DriverBundle {
  return (bundles[kind] ??= createRequire(__filename)(bundlePath(kind)) as DriverBundle);
}

/** Loads the driver, but does not reach the store. */
export function openStorage(repository: RepositoryConfig, cluster: string): Storage {
  const kind = storeOf(repository.place);
  if (!kind) return new LocalStorage(join(repository.place, cluster));
  const name = JSON.stringify([repository, cluster]);
  const storage = opened.get(name) ?? load(kind).open(repository, cluster);
  opened.set(name, storage);
  return storage;
}

/** The names of the clusters that have a folder in the repository, sorted. */
export async function listClusters(repository: RepositoryConfig): Promise<string[]> {
  const kind = storeOf(repository.place);
  return (await (kind ? load(kind).listClusters(repository) : listLocalClusters(repository.place))).sort();
}

/** False where two writers that race for a key can both win. It writes, but needs no right to delete. */
export async function probeConditionalWrites(storage: Storage): Promise<boolean> {
  return (await storage.refusesOverwrite?.()) ?? true;
}
