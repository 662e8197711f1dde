import { createRequire } from 'node:module';
import { join } from 'node:path';
import type { RepositoryConfig } from '../../config/types';
import { bundlePath } from '../../system/paths';
import { LocalStorage } from './local';
import type { Storage } from './storage';

/** What the S3 bundle exports. It is a bundle of its own so that the SDK loads only when it is needed. */
export interface S3Driver {
  openS3: (repository: RepositoryConfig, cluster: string) => Storage;
}

let s3: S3Driver | undefined;

export function isS3(repository: RepositoryConfig): boolean {
  return repository.place.startsWith('s3://');
}

/** Loads the driver, but does not reach the store. */
export function openStorage(repository: RepositoryConfig, cluster: string): Storage {
  if (!isS3(repository)) return new LocalStorage(join(repository.place, cluster));
  s3 ??= createRequire(__filename)(bundlePath('s3')) as S3Driver;
  return s3.openS3(repository, cluster);
}
