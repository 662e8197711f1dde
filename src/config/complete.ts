import { join } from 'node:path';
import { safeHostName } from './host-defaults';
import type { ClusterValues } from './schema/cluster';
import type { RepositoryValues } from './schema/repository';
import type { ConfigValues } from './schema/top-level';
import { storeSettingsIn } from './stores';
import { pausesOf } from './timing';
import type { ClusterConfig, Config, RemoteConfig, RepositoryConfig } from './types';
import { HOUR, isMapping } from './values';

/** A bare `m` means minutes, and is valid, but whoever writes it in these keys most likely means months. */
function minuteWarnings(written: unknown, cluster: string): string[] {
  return ['retention.window', 'backup.fullEvery', 'backup.readAllEvery', 'mirror.retention.window'].flatMap((key) => {
    const steps = ['clusters', cluster, ...key.split('.')];
    const value = steps.reduce((parent, step) => (isMapping(parent) ? parent[step] : undefined), written);
    const [, count] = /^([\d.]+) ?m$/.exec(String(value)) ?? [];
    const advice = `Write ${count}mo for months, or ${count}min if you do mean minutes.`;
    return count ? `${key} is ${count}m, which means ${count} minutes. ${advice}` : [];
  });
}

function repositoryOf(values: RepositoryValues): RepositoryConfig {
  return { place: values.repository, ...storeSettingsIn(values) };
}

/** The state folder may be root's alone, so a remote cluster's notes lie beside it. */
function remoteOf(
  name: string,
  { slot, folder, holdAtMost }: NonNullable<ClusterValues['remote']>,
  state: string,
): RemoteConfig {
  return {
    slot: slot ?? `pgtide_${name.toLowerCase().replace(/\W/g, '_')}`.slice(0, 63),
    folder: folder ?? join(`${state}-remote`, name),
    holdAtMost,
  };
}

function completeCluster(name: string, values: ClusterValues, state: string, warnings: string[]): ClusterConfig {
  const { repository, s3, azure, gcs, sftp, mirror, monitor, remote, ...rest } = values;
  const mirrorsOwn = Object.entries(mirror?.retention ?? {}).filter(([, value]) => value !== undefined);
  const backupOverdueAfter = monitor.backupOverdueAfter ?? Math.max(...pausesOf(rest.backup.at)) + 2 * HOUR;
  return {
    name,
    ...rest,
    ...(remote && { remote: remoteOf(name, remote, state) }),
    repository: repositoryOf({ repository, s3, azure, gcs, sftp }),
    mirror: mirror && {
      repository: repositoryOf(mirror),
      every: mirror.every,
      retention: { ...rest.retention, ...Object.fromEntries(mirrorsOwn) },
      expire: mirror.expire,
    },
    monitor: { ...monitor, backupOverdueAfter },
    ...(warnings.length > 0 && { warnings }),
  };
}

/** Adds the defaults that depend on other keys, and the warnings. `written` is what `values` were before the check. */
export function completeConfig(values: ConfigValues, written: unknown, file: string | null): Config {
  const clusters = [...values.clusters].map(([name, own]) =>
    completeCluster(name, own, values.state, minuteWarnings(written, name)),
  );
  return {
    file,
    ...values,
    host: values.host ?? (values.temporal.address ? safeHostName() : 'local'),
    signingKeyFile: values.signingKeyFile ?? join(values.state, 'request.key'),
    clusters: Object.fromEntries(clusters.map((cluster) => [cluster.name, cluster])),
  };
}
