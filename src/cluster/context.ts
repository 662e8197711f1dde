import { join } from 'node:path';
import type { ClusterConfig } from '../config/types';
import { PgtideError, refused } from '../errors';
import type { JobControl } from '../system/job-control';
import type { Pool } from '../system/pool';

/** What every operation on a cluster is given. */
export interface Context {
  cluster: ClusterConfig;
  pool: Pool;
  job: JobControl;
  /** Runs the configured start or stop command, with the rights that pgtide itself was started with. */
  service: (action: 'start' | 'stop') => Promise<void>;
}

/** pgtide's own folder in a data directory. It is never backed up, and stays in place through a restore. */
export function ownFolder(pgdata: string, ...names: string[]): string {
  return join(pgdata, 'pgtide', ...names);
}

export function pgdataOf(cluster: ClusterConfig): string {
  if (cluster.pgdata) return cluster.pgdata;
  if (cluster.remote) {
    throw refused(
      `Cluster ${cluster.name} is remote, so this host cannot replace or change its data directory.`,
      'To recover a copy, add "--to DIR" to the same restore command. docs/guides/use-a-backup-host.md says how it takes the place of the old server. "pgtide undo" mends a running server.',
    );
  }
  throw new PgtideError(
    'usage',
    `This needs the data directory of cluster ${cluster.name}, and none is configured.`,
    'To recover from a repository alone, use "pgtide restore --to DIR".',
  );
}

/** The folder that holds `ownFolder`: the data directory or, for a remote cluster, one on this host. */
export function homeOf(cluster: ClusterConfig): string {
  return cluster.remote?.folder ?? pgdataOf(cluster);
}

/** False where only a repository was named. */
export function hasServer({ pgdata, remote }: ClusterConfig): boolean {
  return pgdata !== undefined || remote !== undefined;
}
