import type { Status } from '../monitor/serve-health';
import { formatBytes, formatDuration, plural } from '../text/format';
import { formatMoment } from '../text/moment';
import { table } from './terminal';

/** A cluster that could not even be looked at. */
interface Unread {
  cluster: string;
  error: string;
}

function rowOf(status: Status): string[] {
  const { cluster, server, system, lastBackup, recoverableUntil, observedAt, findings } = status;
  const problems = findings.filter(({ severity }) => severity === 'problem').length;
  const age = lastBackup && Math.max(Date.parse(observedAt) - Date.parse(lastBackup.stoppedAt), 0);
  return [
    cluster,
    problems > 0
      ? plural(problems, 'PROBLEM', 'PROBLEMS')
      : findings.length > 0
        ? plural(findings.length, 'warning')
        : 'healthy',
    [system?.major, server].filter(Boolean).join(' '),
    lastBackup ? `${formatDuration(age ?? 0)} ago, ${formatBytes(lastBackup.databaseBytes)}` : 'none',
    recoverableUntil ? formatMoment(recoverableUntil) : 'nothing',
  ];
}

/** One line for each cluster, and then the title of each finding. */
export function describeOverview(clusters: (Status | Unread)[]): string[] {
  const rows = clusters.map((one) => ('error' in one ? [one.cluster, 'UNKNOWN'] : rowOf(one)));
  const findings = clusters.flatMap((one) =>
    ('error' in one ? [one.error] : one.findings.map(({ title }) => title)).map((title) => `${one.cluster}: ${title}`),
  );
  return [
    ...table([['Cluster', 'Health', 'Server', 'Last backup', 'Recoverable until'], ...rows]),
    ...(findings.length > 0 ? ['', ...findings, '', 'To see what to do, run "pgtide status --cluster NAME".'] : []),
  ];
}
