import type { ClusterConfig } from '../config/types';
import type { MonitorLimits } from './finding';

/** For listing and reading a repository that has answered. */
export const LISTING_TIMEOUT_MS = 300_000;
/** No look takes longer, unless the process that makes it is stuck. */
export const LONGEST_CHECK_MS = LISTING_TIMEOUT_MS + 90_000;

/** How long a server or a repository may take to answer at all. */
export function answerTimeoutOf({ monitor }: ClusterConfig): number {
  return Math.min(Math.max(monitor.stalledAfter, 10_000), 30_000);
}

/** How soon the monitor's Schedule follows one run with the next. */
export function restartEveryOf({ every }: MonitorLimits): number {
  return Math.min(Math.max(Math.round(every / 1000) * 1000, 10_000), 60_000);
}

/** The longest that a monitor which is well goes without a check. */
export function longestPauseOf(monitor: MonitorLimits): number {
  return monitor.every + restartEveryOf(monitor);
}

/** For so long, the monitor may go by what it read of the repository before. */
export const FULL_LOOK_EVERY_MS = 15 * 60_000;
