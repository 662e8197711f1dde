import { Command } from 'commander';
import type { Config } from '../../config/types';
import { readAlerts } from '../../monitor/alert-file';
import { drawSpans } from '../../monitor/draw';
import type { Finding, Status } from '../../monitor/status';
import { formatBytes, formatDuration, plural } from '../../text/format';
import { formatMoment } from '../../text/moment';
import { servingProcess } from '../../worker/presence';
import { action, type Invocation } from '../invocation';
import { example, withSource } from '../options';
import { table } from '../terminal';

const SHOWN_MARKS = 5;
const SENT_WITHIN_MS = 60_000;

/** What only this host knows: whether anything watches the cluster, and whether its alerts get out. */
async function serviceWarnings(config: Config, cluster: string): Promise<Finding[]> {
  if (config.file === null) return [];
  const warnings: Omit<Finding, 'severity'>[] = [];
  // Another user's state folder cannot be looked into.
  if ((await servingProcess(config).catch(() => undefined)) === null) {
    warnings.push({
      kind: 'not-serving',
      title: '"pgtide serve" is not running',
      message: 'WAL is archived without it, but there are no scheduled backups and no alerts.',
      hint: 'Start it, best as a service.',
    });
  }
  for (const [channel, letters] of Object.entries((await readAlerts(config, cluster)).outbox)) {
    if (Date.now() - (letters[0]?.postedAt ?? Infinity) < SENT_WITHIN_MS) continue;
    warnings.push({
      kind: `${channel}-unsent`,
      title: `Alerts are not getting out by ${channel}`,
      message: `The queue holds ${plural(letters.length, 'message')}.`,
      hint: 'The log of "pgtide serve" gives the reason.',
    });
  }
  return warnings.map((warning) => ({ ...warning, severity: 'warning' }));
}

function describeFinding({ severity, title, message, hint }: Finding): string[] {
  const lines = `${message}\n${hint}`.split('\n').map((line) => `  ${line}`);
  return [`${severity === 'problem' ? 'PROBLEM' : 'Warning'}: ${title}`, ...lines, ''];
}

function describeFacts(status: Status): string[] {
  const { server, backlog, system, wal, lastBackup: backup, lastDrill: drill, lastVerify: verify } = status;
  const when = (iso: string): string =>
    `${formatMoment(iso)} (${formatDuration(Math.max(Date.parse(status.observedAt) - Date.parse(iso), 0))} ago)`;
  const waiting = backlog ? `, ${plural(backlog.files, 'WAL file')} waiting` : '';
  const rows = server ? [['Server', `${server}${waiting}`]] : [];
  if (!system) return table([...rows, ['Repository', status.repository]]);
  const stored = formatBytes(status.backups.reduce((sum, { storedBytes }) => sum + storedBytes, wal.storedBytes));
  const took = drill?.recoveryMs ? `, recovered in ${formatDuration(drill.recoveryMs)}` : '';
  return table([
    ...rows,
    [
      'Repository',
      `${status.repository}: ${plural(status.backups.length, 'backup')}, ${plural(wal.segments, 'WAL segment')}, ${stored}`,
    ],
    [
      'Last backup',
      backup ? `${when(backup.stoppedAt)}, ${backup.kind}, ${formatBytes(backup.databaseBytes)}` : 'none',
    ],
    ['Last drill', drill ? `${when(drill.at)}, ${drill.ok ? 'passed' : 'FAILED'}${took}` : 'none'],
    ['Last verify', verify ? `${when(verify.at)}, ${verify.ok ? 'passed' : 'FAILED'}` : 'none'],
    ...status.marks.slice(-SHOWN_MARKS).map(({ name, time }) => ['Mark', `${formatMoment(time)}  ${name}`]),
  ]);
}

function describeStatus(status: Status): string[] {
  const problems = status.findings.filter(({ severity }) => severity === 'problem').length;
  const width = Math.min(Math.max((process.stdout.columns || 80) - 6, 20), 100);
  return [
    `Cluster ${status.cluster} ${status.healthy ? 'is healthy' : `has ${plural(problems, 'problem')}`}.`,
    '',
    ...status.findings.flatMap(describeFinding),
    ...describeFacts(status),
    ...(status.system ? ['', ...drawSpans(status, width)] : []),
  ];
}

async function status(invocation: Invocation<{ system?: string }>): Promise<void> {
  const found = await invocation.ask('status', { system: invocation.flags.system });
  found.findings.push(...(await serviceWarnings(await invocation.config(), found.cluster)));
  invocation.report(found, describeStatus(found));
  if (!found.healthy) process.exitCode = 1;
}

export function statusCommand(): Command {
  const command = new Command('status')
    .description('Show health, and the spans of time that can be recovered; exits 1 when something is wrong')
    .action(action(status));
  return example(withSource(command), 'pgtide status', 'pgtide status --repository /mnt/backups --json');
}
