import type { ClusterConfig } from '../config/types';
import type { GroupView } from '../group/attendance';

/** The settings that say how long something may last before it is wrong. */
export type MonitorLimits = ClusterConfig['monitor'];

/** Something that is wrong. A problem makes `status` exit 1 and raises an alert; a warning is only shown. */
export interface Finding {
  /** A stable name, such as `archiving-stalled`. */
  kind: string;
  severity: 'problem' | 'warning';
  /** A few words, fit for a subject. */
  title: string;
  message: string;
  hint: string;
}

/** What had to answer for a finding to be made, or to be known to have ended. */
export type FindingSource =
  'monitor' | 'server' | 'settings' | 'streaming' | 'repository' | 'continuity' | 'recovery' | 'temporal' | 'schedule';

/** A finding, with what the monitor needs to follow it from one look to the next. */
export interface TrackedFinding extends Finding {
  source: FindingSource;
  /** Tells it from others of its kind. */
  about?: string;
  /** How long it must last before anyone is told, in milliseconds. */
  grace?: number;
  /** For the message that says that it has ended. */
  afterwards?: string;
  /** The job that found it has sent the first message. */
  announced?: boolean;
  wantsBackup?: boolean;
}

export interface Assessment {
  findings: TrackedFinding[];
  /** The sources that answered. Of a problem with any other, nothing is known. */
  seen: FindingSource[];
  group?: GroupView;
}

export function problem(source: FindingSource, details: Omit<TrackedFinding, 'severity' | 'source'>): TrackedFinding {
  return { ...details, severity: 'problem', source };
}

export function warning(source: FindingSource, details: Omit<Finding, 'severity'>): TrackedFinding {
  return { ...details, severity: 'warning', source };
}

export function keyOf({ kind, about }: TrackedFinding): string {
  return about === undefined ? kind : `${kind}:${about}`;
}

export function findingOf({ kind, severity, title, message, hint }: TrackedFinding): Finding {
  return { kind, severity, title, message, hint };
}
