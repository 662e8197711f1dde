import { isDeepStrictEqual } from 'node:util';
import type { CalendarSpecDescription, ScheduleDescription } from '@temporalio/client';
import type { ClusterConfig, When } from '../config/types';
import { workflowId } from '../workflows/ids';
import type { JobName } from '../workflows/unattended';
import { type Calendar, calendarOf } from './calendar';

const MINUTE = 60_000;
const YEAR = 365 * 86_400_000;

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

/** A cluster's Schedules. Those of the monitor and the mirror only restart a run that loops. */
export function timetableOf(cluster: ClusterConfig, queue: string, year: number): Entry[] {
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
        args: [job === 'monitor' ? { cluster: name } : { job, cluster: name }],
        staticSummary: job === 'monitor' ? `Archive monitor of ${name}` : `Schedule: ${job} of ${name}`,
      },
      policies: { overlap: 'SKIP', catchupWindow: spec.intervals ? MINUTE : YEAR, pauseOnFailure: false },
    },
  });
  const at = (when: When | null): Calendar | null => when && calendarOf(when, backup.timezone, year);
  const restartEvery = Math.min(Math.max(Math.round(monitor.every / 1000) * 1000, 10_000), MINUTE);
  return [
    entry('backup', at(backup.at)),
    entry('verify', at(verify.at)),
    entry('drill', at(drill.at)),
    entry('monitor', { intervals: [{ every: restartEvery }] }),
    entry('mirror', mirror ? { intervals: [{ every: MINUTE }] } : null),
  ];
}

/** The parts that pgtide sets, in a form that is the same before and after the server has stored them. */
function essence({ spec, action, policies }: Definition | ScheduleDescription): unknown {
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
  return isDeepStrictEqual(essence(found), essence(definition));
}
