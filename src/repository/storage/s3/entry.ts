import type { RepositoryConfig } from '../../../config/types';
import { mapLimited } from '../../../system/async';
import type { Storage } from '../storage';
import { Bucket } from './bucket';
import { S3Storage } from './driver';

export function openS3(repository: RepositoryConfig, cluster: string): Storage {
  return new S3Storage(new Bucket(repository, cluster));
}

export async function listS3Clusters(repository: RepositoryConfig): Promise<string[]> {
  const { folders } = await new Bucket(repository).list('', '/');
  const marked = await mapLimited(folders, 8, (name) => openS3(repository, name).hasMarker());
  return folders.filter((_, index) => marked[index]);
}
