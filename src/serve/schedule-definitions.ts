import { isDeepStrictEqual } from 'node:util';
import type { CalendarSpecDescription, ScheduleDescription } from '@temporalio/client';
import { pausesOf } from '../config/timing';
import type { ClusterConfig, Timing } from '../config/types';
import { DAY, MINUTE } from '../config/values';
import { restartEveryOf } from '../monitor/timeouts';
import { workflowId } from '../workflows/ids';
import type { JobName } from '../workflows/start-job';
import { type Calendar, calendarOf } from './calendar';

const YEAR = 365 * DAY;

export interface Definition {
  spec: Partial<Calendar> & { intervals?: { every: number }[] };
  action: {
    type: 'startWorkflow';
    workflowType: string;
    workflowId: string;
    taskQueue: string;
    args: [object];
    staticSummary: string;
  };
  policies: { overlap: 'SKIP'; catchupWindow: number; pauseOnFailure: false };
}

export interface Entry {
  id: string;
  job: JobName | 'monitor';
  /** Null for a job that is switched off. */
  definition: Definition | null;
}

/** The Schedule skips its turn while a backup waits to be tried again, so the waits take up at most half the time until then. */
function retriesOf({ at, retryAfter }: ClusterConfig['backup']): number[] {
  let left = Math.min(...pausesOf(at)) / 2;
  return retryAfter.filter((pause) => (left -= pause) >= 0);
}

/** A cluster's Schedules. Those of the monitor and the mirror only restart a run that loops. */
export function schedulesOf(cluster: ClusterConfig, queue: string, year: number): Entry[] {
  const { name, backup, verify, drill, monitor, mirror } = cluster;
  const entry = (job: Entry['job'], spec: Definition['spec'] | null): Entry => ({
    id: workflowId(job, name, queue),
    job,
    definition: spec && {
      spec,
      action: {
        type: 'startWorkflow',
        workflowType: job === 'monitor' ? 'archiveMonitor' : 'scheduledJob',
        workflowId: workflowId(job === 'monitor' ? job : `scheduled-${job}`, name, queue),
        taskQueue: queue,
        args: [
          job === 'monitor'
            ? { cluster: name }
            : {
                job,
                cluster: name,
                ...(job === 'backup' && { retryAfter: retriesOf(backup) }),
                ...(cluster.patroni && job !== 'mirror' && { inTurn: true }),
              },
        ],
        staticSummary: job === 'monitor' ? `Archive monitor of ${name}` : `Schedule: ${job} of ${name}`,
      },
      policies: {
        overlap: 'SKIP',
        catchupWindow: spec.intervals ? Math.max(spec.intervals[0]?.every ?? 0, MINUTE) : YEAR,
        pauseOnFailure: false,
      },
    },
  });
  const at = (timing: Timing): Definition['spec'] | null => {
    if (timing === null || 'every' in timing) return timing && { intervals: [timing] };
    const each = timing.times.map((when) => calendarOf(when, backup.timezone, year));
    return {
      timezone: backup.timezone,
      calendars: each.flatMap(({ calendars }) => calendars),
      skip: each.flatMap(({ skip }) => skip),
    };
  };
  return [
    entry('backup', at(backup.at)),
    entry('verify', at(verify.at)),
    entry('drill', at(drill.at)),
    entry('monitor', { intervals: [{ every: restartEveryOf(monitor) }] }),
    entry('mirror', mirror ? { intervals: [{ every: MINUTE }] } : null),
  ];
}

/** The parts that pgtide sets, in a form that is the same before and after the server has stored them. */
function comparable({ spec, action, policies }: Definition | ScheduleDescription): unknown {
  const times = (list: CalendarSpecDescription[] = []): unknown =>
    list.map(({ second, minute, hour, dayOfMonth, month, year, dayOfWeek }) =>
      [second, minute, hour, dayOfMonth, month, year, dayOfWeek].map((ranges) =>
        ranges.map(({ start, end, step }) => [start, end, step]),
      ),
    );
  return [
    [spec.timezone || 'UTC', times(spec.calendars), times(spec.skip), (spec.intervals ?? []).map(({ every }) => every)],
    [action.workflowType, action.workflowId, action.taskQueue, JSON.stringify(action.args)],
    [policies.overlap, policies.catchupWindow, policies.pauseOnFailure],
  ];
}

export function isAsDefined(found: ScheduleDescription, definition: Definition): boolean {
  return isDeepStrictEqual(comparable(found), comparable(definition));
}
