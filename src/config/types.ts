/** The configuration once it is checked: paths are absolute, defaults filled in, durations in milliseconds. */
export interface Config {
  /** Null when flags stand in for a file. */
  file: string | null;
  /** With `file` null: the file that this was made from, as for `--mirror`. */
  madeFrom?: string;
  /** Embedded Temporal's database and caches; disposable. */
  state: string;
  /** This host's name in a fleet, which names its task queue. */
  host: string;
  temporal: TemporalConfig;
  /** The key that requests are signed with. */
  signingKeyFile: string;
  email?: EmailConfig;
  webhook?: WebhookConfig;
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
  /** The name to greet the server with. */
  helo?: string;
  from: string;
  to: string[];
  send?: Audience;
}

/** With `problems`, news of a job that went well is left out. */
export type Audience = 'all' | 'problems';

export const WEBHOOK_FORMATS = ['pgtide', 'slack', 'teams', 'google-chat', 'discord'] as const;

export interface WebhookConfig {
  url: Secret;
  format?: (typeof WEBHOOK_FORMATS)[number];
  send?: Audience;
}

export interface RepositoryConfig {
  /** An absolute path, or `s3://bucket/prefix`. */
  place: string;
  s3?: {
    endpoint?: string;
    region?: string;
    pathStyle?: boolean;
    credentialsFile?: string;
    profile?: string;
    /** Trusted beside Node's own authorities. */
    caFile?: string;
    /** A URL, or `off`. Without it, the environment decides. */
    proxy?: Secret;
  };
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

/** When a job runs: at each of some times, or every so many milliseconds. Null when it is switched off. */
export type Timing = { times: When[] } | { every: number } | null;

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
  /** Variables for the servers that pgtide starts. */
  environment?: Record<string, Secret>;
  repository: RepositoryConfig;
  /** The two repositories have changed places, for `--mirror`. */
  swapped?: boolean;
  /** The passphrase, or a key file, that unwraps the repository's key. */
  passphrase?: Secret;
  /** A second repository. Without `expire`, this host never expires it. */
  mirror?: { repository: RepositoryConfig; every: number; retention: RetentionConfig; expire: boolean };
  /** Keep the open segment in the repository through `pg_receivewal`. */
  streaming: boolean;
  threads: number;
  backup: {
    at: Timing;
    /** IANA name, for every schedule of the cluster and for retention's calendar. */
    timezone: string;
    fullEvery: number;
    /** Whether expiry follows each scheduled backup. */
    expire: boolean;
    /** Bytes read per second. */
    maxRate?: number;
    /** How long a backup that has begun waits for a repository that has gone away. */
    waitForStorage: number;
    /** The pauses before further tries of a scheduled backup that failed. */
    retryAfter: number[];
  };
  monitor: {
    every: number;
    stalledAfter: number;
    backupOverdueAfter: number;
    remindEvery: number;
    heldAfter: number;
    unacceptedAfter: number;
  };
  retention: RetentionConfig;
  verify: { at: Timing };
  drill: { at: Timing; folder?: string; checks: { database: string; sql: string }[] };
  /** About values that are valid, and probably not what was meant. */
  warnings?: string[];
}
