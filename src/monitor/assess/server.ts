import { formatBytes, formatDuration, plural } from '../../text/format';
import { formatMoment } from '../../text/moment';
import { type MonitorLimits, problem, type TrackedFinding } from '../finding';
import type { Backlog, RunningServer, ServerView } from '../observe/server';

function describeStall(backlog: Backlog, waited: number, recoverableUntil: string | null): string {
  const { files, bytes, freeBytes, lastError } = backlog;
  const cause = lastError
    ? `wal-push failed at ${formatMoment(lastError.at)}: ${lastError.text}`
    : 'wal-push has reported no error, so it hangs, is too slow or is not being run.';
  const exposed = recoverableUntil ? `what was committed after ${formatMoment(recoverableUntil)}` : 'what they hold';
  const full = bytes > 0 ? `; at the present rate it is full in ${formatDuration((freeBytes / bytes) * waited)}` : '';
  return [
    `WAL has been waiting to be archived for ${formatDuration(waited)}.`,
    `Cause: ${cause}`,
    `At risk: ${plural(files, 'WAL file')} (${formatBytes(bytes)}). If this host is lost, so is ${exposed}.`,
    `The WAL disk has ${formatBytes(freeBytes)} free${full}. PostgreSQL stops when it is full.`,
  ].join('\n');
}

function stall(
  { backlog, startedAt }: RunningServer,
  at: number,
  limits: MonitorLimits,
  until: string | null,
): TrackedFinding[] {
  const waited = backlog?.since ? at - Date.parse(backlog.since) : 0;
  if (!backlog || waited < limits.stalledAfter) return [];
  return [
    problem('settings', {
      kind: 'archiving-stalled',
      title: 'WAL archiving has stalled',
      message: describeStall(backlog, waited, until),
      hint: 'Mend the cause, which the server\'s log gives too, and prove it with "pgtide check". PostgreSQL then catches up by itself. Never delete WAL files by hand.',
      // WAL that waited while the server was down gets its chance first.
      grace: at - Date.parse(startedAt) < limits.stalledAfter ? limits.stalledAfter : 0,
    }),
  ];
}

export function assessServer(
  server: ServerView,
  at: number,
  limits: MonitorLimits,
  recoverableUntil: string | null,
  isMember = false,
): TrackedFinding[] {
  if (server.state === 'recovering') return [];
  if (server.state === 'unreachable') {
    return [
      problem('server', {
        kind: 'server-unreachable',
        title: 'PostgreSQL cannot be reached',
        // The advice for a server by itself would work against Patroni.
        message: isMember ? server.problem.split('\n')[0]! : server.problem,
        hint: isMember
          ? `Patroni's log on this member says why. If the group has a leader, "patronictl reinit" makes this member anew.`
          : 'Archiving cannot be checked until it answers. What the repository holds can still be recovered.',
        grace: limits.stalledAfter,
      }),
    ];
  }
  const stalled = stall(server, at, limits, recoverableUntil);
  if (!server.fault) return stalled;
  const off = problem('settings', {
    kind: 'archiving-off',
    title: 'WAL archiving is switched off',
    message: `The server does not send its WAL to pgtide: ${server.fault}. What is committed now may never be recoverable.`,
    hint: 'Run "pgtide init" to set it up; add --restart if it says that the server must restart.',
  });
  return [off, ...stalled];
}
