import { Command, Option } from 'commander';
import type { Config } from '../../config/types';
import { explain, PgtideError } from '../../errors';
import { drawSpans } from '../../monitor/draw-spans';
import type { Finding } from '../../monitor/finding';
import { type ServeHealth, type Status, withServeHealth } from '../../monitor/serve-health';
import { readHealthRecord, servingProcess } from '../../serve/lock-and-health';
import { unsentOf } from '../../serve/unsent-messages';
import { mapLimited } from '../../system/async';
import { isEmbeddedRunning } from '../../temporal/embedded/folder';
import { formatBytes, formatDuration, plural, printable } from '../../text/format';
import { formatMoment } from '../../text/moment';
import { hasExcusedGap } from '../../workflows/reports';
import { loadTemporalBundle } from '../bundles';
import { describeOverview } from '../describe-overview';
import { action, Invocation } from '../invocation';
import { example, withSource } from '../options';
import { table } from '../terminal';

const SHOWN_MARKS = 5;
/** Each cluster takes a process. */
const AT_ONCE = 6;

/** What only this host knows: whether anything watches the cluster, whether its alerts get out, and what is running. */
async function readServeHealth(config: Config, cluster: string): Promise<ServeHealth | null> {
  if (config.file === null) return null;
  // Another user's state folder cannot be looked into.
  const serving = await servingProcess(config).then(
    (pid) => pid !== null,
    () => null,
  );
  const record = await readHealthRecord(config);
  const mayAnswer = config.temporal.address !== undefined || isEmbeddedRunning(config.state);
  const { temporal, isDown, ...work } = mayAnswer
    ? await loadTemporalBundle().viewTemporal(config, cluster)
    : { temporal: undefined, isDown: false, jobs: [] };
  return {
    serving,
    checkedAt: record.checkedAt[cluster] ?? null,
    // The service may have a key that this shell lacks, or the reverse, and it is the service that must get through.
    temporal: serving && !isDown ? record.temporal : temporal,
    unsent: await unsentOf(config, cluster),
    ...work,
  };
}

function ago({ observedAt }: Status, time: string): string {
  return `${formatDuration(Math.max(Date.parse(observedAt) - Date.parse(time), 0))} ago`;
}

function describeJobs(status: Status): string[] {
  return status.jobs.flatMap(({ job, what, state, step, progress, startedAt }) => {
    const end = job === 'restore' ? '"pgtide rollback" undoes it.' : `"pgtide cancel ${job}" ends it.`;
    const advice = state === 'paused' ? `Its own command, or "pgtide serve", carries it on. ${end}` : end;
    const details = [step, progress, advice].filter((line) => line !== null).map((line) => `  ${line}`);
    return [
      `${state[0]!.toUpperCase()}${state.slice(1)}: ${printable(what)}, begun ${ago(status, startedAt)}`,
      ...details,
      '',
    ];
  });
}

function describeFinding({ severity, title, message, hint }: Finding): string[] {
  const lines = `${message}\n${hint}`.split('\n').map((line) => `  ${line}`);
  return [`${severity === 'problem' ? 'PROBLEM' : 'Warning'}: ${title}`, ...lines, ''];
}

function describeMembers({ scope, self, leader, paused, members }: NonNullable<Status['group']>): string {
  const states = members.map(
    ({ name, state }) => `${name}${name === self ? ' (this one)' : ''} ${name === leader ? 'leads' : `is ${state}`}`,
  );
  return `${scope}${paused ? ', paused' : ''}: ${states.join(', ')}`;
}

function describeFacts(status: Status): string[] {
  const { server, backlog, system, wal, lastBackup: backup, lastDrill: drill, lastVerify: verify } = status;
  const when = (time: string): string => `${formatMoment(time)} (${ago(status, time)})`;
  const waiting = backlog ? `, ${plural(backlog.files, 'WAL file')} waiting` : '';
  const rows = server
    ? [['Server', server === 'recovering' ? 'closed to users, for a recovery' : `${server}${waiting}`]]
    : [];
  if (status.group) rows.push(['Patroni', describeMembers(status.group)]);
  if (!system) return table([...rows, ['Repository', status.repository]]);
  const stored = formatBytes(status.backups.reduce((sum, { storedBytes }) => sum + storedBytes, wal.storedBytes));
  const took = drill?.recoveryMs ? `, recovered in ${formatDuration(drill.recoveryMs)}` : '';
  const held = `${plural(status.backups.length, 'backup')}, ${plural(wal.segments, 'WAL segment')}, ${stored}`;
  const lastBackup = backup && `${when(backup.stoppedAt)}, ${backup.kind}, ${formatBytes(backup.databaseBytes)}`;
  const excused = verify?.ok && hasExcusedGap(verify) ? ', but for an acknowledged gap' : '';
  return table([
    ...rows,
    ['Repository', `${status.repository}: ${held}`],
    ['Last backup', lastBackup ?? 'none'],
    ['Last drill', drill ? `${when(drill.at)}, ${drill.ok ? 'passed' : 'FAILED'}${took}` : 'none'],
    ['Last verify', verify ? `${when(verify.at)}, ${verify.ok ? 'passed' : 'FAILED'}${excused}` : 'none'],
    ...status.marks.slice(-SHOWN_MARKS).map(({ name, time }) => ['Mark', `${formatMoment(time)}  ${name}`]),
  ]);
}

function describeStatus(status: Status): string[] {
  const problems = status.findings.filter(({ severity }) => severity === 'problem').length;
  const width = Math.min(Math.max((process.stdout.columns || 80) - 6, 20), 100);
  return [
    `Cluster ${status.cluster} ${status.healthy ? (status.server === 'recovering' ? 'is in a recovery' : 'is healthy') : `has ${plural(problems, 'problem')}`}.`,
    '',
    ...status.findings.flatMap(describeFinding),
    ...describeJobs(status),
    ...describeFacts(status),
    ...(status.system ? ['', ...drawSpans(status, width)] : []),
  ];
}

async function readStatus(invocation: Invocation): Promise<Status> {
  const [config, { name, monitor }] = [await invocation.config(), await invocation.cluster()];
  const [own, service] = await Promise.all([
    invocation.ask('status', { system: invocation.flags.system }),
    readServeHealth(config, name),
  ]);
  return withServeHealth(own, service, monitor);
}

async function statusOfAll(invocation: Invocation): Promise<void> {
  const { flags } = invocation;
  if (flags.cluster !== undefined) throw new PgtideError('usage', '--all and --cluster exclude each other.');
  const clusters = await mapLimited(Object.keys((await invocation.config()).clusters), AT_ONCE, (cluster) => {
    const one = new Invocation({ ...flags, cluster });
    return readStatus(one)
      .catch((error: unknown) => ({ cluster, healthy: false as const, error: explain(error) }))
      .finally(() => one.close());
  });
  const healthy = clusters.every((one) => one.healthy);
  invocation.report({ healthy, clusters }, describeOverview(clusters));
  if (!healthy) process.exitCode = 1;
}

async function status(invocation: Invocation<{ all?: boolean }>): Promise<void> {
  if (invocation.flags.all) return statusOfAll(invocation);
  const found = await readStatus(invocation);
  invocation.report(found, describeStatus(found));
  if (!found.healthy) process.exitCode = 1;
}

export function statusCommand(): Command {
  const command = new Command('status')
    .description('Show health, and the spans of time that can be recovered; exits 1 when something is wrong')
    .addOption(
      new Option('--all', 'one line for each cluster of the configuration').conflicts([
        'repository',
        'system',
        'mirror',
      ]),
    )
    .action(action(status));
  return example(
    withSource(command),
    'pgtide status',
    'pgtide status --all',
    'pgtide status --repository /mnt/backups --json',
  );
}
