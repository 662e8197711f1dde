import type { Goal } from './plan/types';

/** What a scratch copy holds. With `onlyDatabases` it is partial: it lacks other files, and replays none of their WAL. */
export interface ScratchContents {
  /** By OID. */
  onlyDatabases?: number[];
  /** For some of those databases, the numbers of the only files that they have. */
  onlyFiles?: Record<number, number[]>;
  /** It answers queries while it replays, and is never opened for writes. */
  stepwise?: boolean;
}

export interface CopyOptions {
  /** An absolute path: empty, or not there yet. */
  to: string;
  /** A free one is chosen without it. */
  port?: number;
  /** Keep following the archive instead of opening for writes. */
  standby?: boolean;
  /** Leave the copy ready to recover, for someone else to start. */
  noStart?: boolean;
  /** Let extensions run their background workers, which may reach out to the source. */
  backgroundWorkers?: boolean;
  /** A disposable copy, in which nothing runs in the background. */
  scratch?: ScratchContents;
}

/** One member's share in the recovery of a Patroni group, or in the decision about it. */
export interface Membership {
  name: string;
  /** All that take part, and those that the operator says are gone. */
  group: string[];
  without: string[];
  /** Set for a member that is recovered as a replica. It gets the leader's backup, and replays once the leader is open. */
  follows?: true;
}

/** Names a member's journal of a group's recovery. */
export interface Share {
  id: string;
  member: Membership;
}

/** What a recovery is asked to do. Without `copy`, it replaces the cluster in place. */
export interface RecoveryRequest extends Goal {
  copy?: CopyOptions;
  member?: Membership;
  /** New locations for tablespaces, by their old location. */
  tablespaces?: Record<string, string>;
  /** The database system, where the repository holds several, as after `pg_upgrade`. */
  system?: string;
  /** The folder of the PostgreSQL binaries, in place of the configured one. */
  bin?: string;
  inspect?: boolean;
  delta?: boolean;
  /** Put back only the pages that were written since the backup, and save what they held. */
  rewind?: boolean;
  reason?: string;
  /** Settings for the recovered server, which overrule its configuration files. */
  settings?: Record<string, string>;
  /** Move each sequence past the values that it gave out after the target, before users are let in. */
  advanceSequences?: boolean;
  skipRehearsal?: boolean;
  /** As it was typed, for whoever has to resume it. Absent with --set, whose values may be secrets. */
  command?: string;
  /** Of the plan that the operator said yes to. Another plan is refused. */
  shown?: { liveTimeline: number; backup: string; firstLost: string | null };
}
