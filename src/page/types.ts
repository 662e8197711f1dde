import type { ListedChange } from '../changes/types';
import type { Status } from '../monitor/serve-health';

/** The last answer of a source. Before the first one, both `value` and `error` are null. */
export interface Answer<Value> {
  value: Value | null;
  error: string | null;
  /** A newer one is on its way. */
  pending: boolean;
}

/** The destructive changes between two times, oldest first. */
export interface ChangeLog {
  since: string;
  until: string;
  liveTimeline: number | null;
  changes: ListedChange[];
  /** Sentences on what could not be seen. */
  incomplete: string[];
}

/** A workflow's run. `state` is Temporal's, in lower case. */
export interface RunInfo {
  what: string;
  state: string;
  startedAt: string;
  endedAt: string | null;
  url: string | null;
  /** Of an open run: its step, and how far that has come. */
  doing?: string;
}

export interface ClusterData {
  name: string;
  status: Answer<Status>;
  changes: Answer<ChangeLog>;
}

/** All that the page shows; `/status.json` gives it as it is. */
export interface PageData {
  host: string;
  /** The file that commands must name; null where they find it by themselves. */
  config: string | null;
  /** The clusters that can be recovered only to a copy. */
  remote?: string[];
  now: string;
  clusters: ClusterData[];
  runs: Answer<RunInfo[]>;
}
