import { createRequire } from 'node:module';
import { join } from 'node:path';
import type { RepositoryConfig } from '../../config/types';
import { bundlePath } from '../../system/paths';
import { listLocalClusters, LocalStorage } from './local';
import type { Storage } from './storage';

/** What the S3 bundle exports. It is a bundle of its own so that the SDK loads only when it is needed. */
export interface S3Driver {
  openS3: (repository: RepositoryConfig, cluster: string) => Storage;
  listS3Clusters: (repository: RepositoryConfig) => Promise<string[]>;
}

let s3: S3Driver | undefined;

export function isS3(repository: RepositoryConfig): boolean {
  return repository.place.startsWith('s3://');
}

function loadS3(): S3Driver {
  return (s3 ??= createRequire(__filename)(bundlePath('s3')) as S3Driver);
}

/** Loads the driver, but does not reach the store. */
export function openStorage(repository: RepositoryConfig, cluster: string): Storage {
  return isS3(repository) ? loadS3().openS3(repository, cluster) : new LocalStorage(join(repository.place, cluster));
}

/** The names of the clusters that have a folder in the repository, sorted. */
export async function listClusters(repository: RepositoryConfig): Promise<string[]> {
  return (await (isS3(repository) ? loadS3().listS3Clusters(repository) : listLocalClusters(repository.place))).sort();
}

/** False where two writers that race for a key can both win. It writes, but needs no right to delete. */
export async function probeConditionalWrites(storage: Storage): Promise<boolean> {
  return (await storage.refusesOverwrite?.()) ?? true;
}
