// Each key is declared and described in schema/. Only what `completeConfig` adds or changes is spelt out here.
import type { ClusterValues, RepositoryValues } from './schema/cluster';
import type { ConfigValues } from './schema/top-level';

export type { Secret } from './schema/scalars';
export type { Timing, When } from './timing';

/** The configuration once it is checked: paths are absolute, defaults filled in, durations in milliseconds. */
export interface Config extends Omit<ConfigValues, 'clusters'> {
  /** Null when flags stand in for a file. */
  file: string | null;
  /** With `file` null: the file that this was made from, as for `--mirror`. */
  madeFrom?: string;
  host: string;
  signingKeyFile: string;
  clusters: Record<string, ClusterConfig>;
}

/** It has `pgdata` or `remote`, unless flags stand in for a file. */
export interface ClusterConfig extends Omit<ClusterValues, 'repository' | 's3' | 'mirror' | 'monitor' | 'remote'> {
  name: string;
  remote?: RemoteConfig;
  repository: RepositoryConfig;
  /** The two repositories have changed places, for `--mirror`. */
  swapped?: boolean;
  mirror?: { repository: RepositoryConfig; every: number; retention: RetentionConfig; expire: boolean };
  monitor: Required<ClusterValues['monitor']>;
  /** About values that are valid, and probably not what was meant. */
  warnings?: string[];
}

export interface RepositoryConfig extends Pick<RepositoryValues, 's3'> {
  /** An absolute path, or `s3://bucket/prefix`. */
  place: string;
}

export type RemoteConfig = NonNullable<ClusterValues['remote']> & { slot: string; folder: string };
export type RetentionConfig = ClusterValues['retention'];
export type TemporalConfig = ConfigValues['temporal'];
export type EmailConfig = NonNullable<ConfigValues['email']>;
export type WebhookConfig = NonNullable<ConfigValues['webhook']>;
export type Audience = NonNullable<EmailConfig['send']>;
