// Each key is declared and described in schema/. Only what `completeConfig` adds or changes is spelt out here.
import type { ClusterValues } from './schema/cluster';
import type { RepositoryValues } from './schema/repository';
import type { ConfigValues } from './schema/top-level';
import type { StoreKind } from './stores';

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
export interface ClusterConfig extends Omit<ClusterValues, 'repository' | StoreKind | 'mirror' | 'monitor' | 'remote'> {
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

export type StoreSettings = Pick<RepositoryValues, StoreKind>;

/** It has the settings of its own kind of store at most. */
export interface RepositoryConfig extends StoreSettings {
  /** An absolute path, or a URL in one of the forms of `STORES`. */
  place: string;
}

export type RemoteConfig = NonNullable<ClusterValues['remote']> & { slot: string; folder: string };
export type RetentionConfig = ClusterValues['retention'];
export type TemporalConfig = ConfigValues['temporal'];
export type EmailConfig = NonNullable<ConfigValues['email']>;
export type WebhookConfig = NonNullable<ConfigValues['webhook']>;
export type Audience = NonNullable<EmailConfig['send']>;
