/** The configuration once it is checked: paths are absolute, defaults filled in, durations in milliseconds. */
export interface Config {
  /** Null when flags stand in for a file. */
  file: string | null;
  /** Embedded Temporal's database and caches; disposable. */
  state: string;
  /** This host's name in a fleet, which names its task queue. */
  host: string;
  temporal: TemporalConfig;
  /** The key that requests are signed with. */
  signingKeyFile: string;
  email?: EmailConfig;
  webhook?: { url: Secret };
  heartbeat?: { url: Secret };
  /** The status page, and Prometheus metrics under `/metrics`. Null when switched off. */
  page: { host: string; port: number; token?: Secret } | null;
  log: 'text' | 'json';
  clusters: Record<string, ClusterConfig>;
}

/** Text, or where to find it. `readSecret` gives the value, so that a command needs only the secrets that it uses. */
export type Secret = string | { env: string } | { file: string };

export interface TemporalConfig {
  /** Absent for the embedded server. */
  address?: string;
  namespace: string;
  /** The base URL of the user's own Temporal UI, for links. */
  ui?: string;
  /** The `temporal` binary for the embedded server. */
  binary?: string;
  /** The embedded UI's port. By default 8233, or a free one if that is taken. */
  uiPort?: number;
}

export interface EmailConfig {
  url: Secret;
  password?: Secret;
  /** Trusted beside the system's authorities. */
  caFile?: string;
  from: string;
  to: string[];
}

export interface RepositoryConfig {
  /** An absolute path, or `s3://bucket/prefix`. */
  place: string;
  s3?: { endpoint?: string; region?: string; pathStyle?: boolean; credentialsFile?: string; profile?: string };
}

export interface RetentionConfig {
  window: number;
  /** The fewest backups to keep. */
  minimum: number;
  daily: number;
  weekly: number;
  monthly: number;
  yearly: number;
}

/** A wall-clock time in the cluster's zone. `weekday` is 0 for Sunday; without it, every day. */
export interface When {
  weekday?: number;
  hour: number;
  minute: number;
}

export interface ClusterConfig {
  name: string;
  /** Absent only when flags stand in for a configuration. */
  pgdata?: string;
  /** The system user who owns the data directory; needed when the directory is gone. */
  user?: string;
  url?: Secret;
  password?: Secret;
  /** The folder that holds `postgres` and `pg_ctl`. */
  bin?: string;
  /** Shell commands that start and stop the server in place of `pg_ctl`. */
  service?: { start: string; stop: string };
  repository: RepositoryConfig;
  /** The passphrase, or a key file, that unwraps the repository's key. */
  passphrase?: Secret;
  /** A second repository. Without `expire`, this host never expires it. */
  mirror?: { repository: RepositoryConfig; every: number; retention: RetentionConfig; expire: boolean };
  /** Keep the open segment in the repository through `pg_receivewal`. */
  streaming: boolean;
  threads: number;
  backup: {
    /** Null when switched off. */
    at: When | null;
    /** IANA name, for every schedule of the cluster and for retention's calendar. */
    timezone: string;
    fullEvery: number;
    /** Whether expiry follows each scheduled backup. */
    expire: boolean;
    /** Bytes read per second. */
    maxRate?: number;
  };
  monitor: { every: number; stalledAfter: number; backupOverdueAfter: number; remindEvery: number };
  retention: RetentionConfig;
  verify: { at: When | null };
  drill: { at: When | null; folder?: string; checks: { database: string; sql: string }[] };
  /** About values that are valid, and probably not what was meant. */
  warnings?: string[];
}
