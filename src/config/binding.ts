import { PgtideError } from '../errors';
import { endpointOf } from './stores';
import type { ClusterConfig } from './types';

/** The cluster that a command means. Two configurations that share a task queue may each have one of the same name. */
export interface Binding {
  pgdata: string | null;
  repository: string;
  endpoint: string | null;
  /** Of the data directory when the command was given; null if it held no cluster. Only a recovery in place has it. */
  systemId?: string | null;
}

export function bindingOf({ pgdata, repository }: ClusterConfig): Binding {
  return { pgdata: pgdata ?? null, repository: repository.place, endpoint: endpointOf(repository) };
}

export function isSameCluster(a: Binding, b: Binding): boolean {
  return a.pgdata === b.pgdata && a.repository === b.repository && a.endpoint === b.endpoint;
}

export function otherCluster(name: string, meant: Binding, found: Binding): PgtideError {
  const place = ({ pgdata, repository }: Binding): string =>
    `${pgdata ?? 'no data directory'} with the repository ${repository}`;
  return new PgtideError(
    'config',
    `The command meant ${place(meant)}, but reached a pgtide for which cluster ${name} is ${place(found)}.`,
    'Two configurations on this machine share a Temporal server. Give each a "host" of its own. If you have just edited the configuration, run the command again.',
  );
}

/** Without a binding, the request comes from another host or an earlier release. */
export function requireBound(cluster: ClusterConfig, binding: Binding | undefined): void {
  if (binding && !isSameCluster(binding, bindingOf(cluster)))
    throw otherCluster(cluster.name, binding, bindingOf(cluster));
}
