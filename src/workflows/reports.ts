// The same words go to the terminal and into emails. Workflows must not depend on the host's zone, so they show UTC.
import type { BackupInfo } from '../backup/list';
import type { DrillReport, VerifyReport } from '../repository/records/reports';
import type { Rollback } from '../restore/in-place/rollback';
import type { Plan } from '../restore/plan/types';
import type { RecoveryState } from '../restore/state';
import { formatBytes, formatDuration, plural, printable, shellQuote } from '../text/format';
import { describeTarget } from '../text/target';

type ShowTime = (time: string) => string;

export function describeBackup({ id, kind, label, databaseBytes, storedBytes, read }: BackupInfo, ms: number): string {
  const sizes = `${formatBytes(databaseBytes)} of data, ${formatBytes(storedBytes)} stored`;
  const complete = `Backup ${id}${label ? ` (${printable(label)})` : ''} is complete: ${kind}, ${sizes}, in ${formatDuration(ms)}.`;
  if (kind === 'full' || !read) return complete;
  const what = {
    all: 'every page',
    wal: 'the pages that the WAL names',
    hashes: `all of each file that changed, because ${read.why}`,
  };
  return `${complete}\nIt read ${formatBytes(read.bytes)}: ${what[read.method]}.`;
}

export function describeCommit(commit: Plan['lastKept'], none: string, showTime: ShowTime): string {
  return commit
    ? `transaction ${commit.xid}, ${commit.prepared ? 'prepared' : 'committed'} ${showTime(commit.time)}`
    : none;
}

function connectCommand({ socketDir, port, plan }: RecoveryState): string {
  return `psql -h ${shellQuote(socketDir ?? 'localhost')} -p ${port} -U ${shellQuote(plan.backup.superuser ?? 'postgres')} postgres`;
}

function describeCopy(state: RecoveryState, target: string): string[] {
  const { pgdata, port, running, standby, bin } = state;
  const control = `${shellQuote(`${bin}/pg_ctl`)} -D ${shellQuote(pgdata)}`;
  if (!running)
    return [
      `The copy in ${pgdata} will recover to ${target} when it starts, on port ${port}.`,
      `Start it as its owner: ${control} start`,
    ];
  return [
    standby
      ? `The standby in ${pgdata} follows the archive, on port ${port}.`
      : `Recovered a copy to ${target}, in ${pgdata}. It runs on port ${port}, and does not archive.`,
    `Connect: ${connectCommand(state)}`,
    `Stop it as its owner: ${control} stop`,
  ];
}

export function describeGroup(group: RecoveryState['group']): string[] {
  if (!group) return [];
  const { leader, replicas } = group;
  const streaming = `, ${replicas.join(' and ')} ${replicas.length > 1 ? 'stream' : 'streams'} from it`;
  return [`Member ${leader} leads${replicas.length > 0 ? streaming : ''}, and Patroni is in charge again.`];
}

export function describeRecovery(state: RecoveryState, showTime: ShowTime = (time) => time): string[] {
  const { plan, phase, keptAt, canRollBack, timeline, group } = state;
  const target = describeTarget(plan.target, showTime);
  const kept = `Last kept: ${describeCommit(plan.lastKept, 'what the backup holds', showTime)}.`;
  const notes = [...plan.warnings, ...state.notes].map((note) => `Note: ${note}`);
  if (state.copy) return [...describeCopy(state, target), kept, ...notes];
  if (phase === 'held') {
    return [
      `Holding at ${target}, read-only, with ordinary users locked out.`,
      kept,
      ...(group ? ['Patroni is paused, and the replicas stay stopped until you decide.'] : []),
      `Look around${group ? ` on ${group.leader}` : ''}: ${connectCommand(state)}`,
      `Then keep it with "pgtide accept"${canRollBack ? ', or put the old data back with "pgtide rollback"' : ''}.`,
      ...notes,
    ];
  }
  const old = canRollBack
    ? `The old data is kept in ${state.rewoundFrom ? `backup ${state.rewoundFrom}, which is pinned, and in ` : ''}${keptAt.join(' and ')}${group ? ', and likewise on each replica' : ''}.\n"pgtide accept" frees it; "pgtide rollback" puts it back.`
    : `What is left of the old data is kept in ${keptAt.join(' and ')} until "pgtide accept".`;
  return [
    `Recovered to ${target}. The server is open on port ${state.port}, on timeline ${timeline}.`,
    ...describeGroup(group),
    kept,
    ...(keptAt.length > 0 ? [old] : []),
    ...notes,
  ];
}

export function describeRollback({ pgdata, started, keptAt, group, notes }: Rollback): string[] {
  return [
    `The old data is back in ${pgdata}. ${started ? 'The server is running.' : 'The server was not running before, and was not started.'}`,
    ...describeGroup(group),
    ...(keptAt.length > 0 ? [`The recovered data is kept in ${keptAt.join(' and ')} until "pgtide accept".`] : []),
    ...notes.map((note) => `Note: ${note}`),
  ];
}

export function hasExcusedGap({ notes }: Pick<VerifyReport, 'notes'>): boolean {
  return notes.some((note) => note.includes('Acknowledged: '));
}

export function describeVerify({ ok, repositories, findings, notes, durationMs }: VerifyReport): string[] {
  return [
    ...repositories.map(
      ({ place, backups, walFiles, bytes }) =>
        `Read ${plural(backups, 'backup')} and ${plural(walFiles, 'WAL file')} (${formatBytes(bytes)}) in ${place}.`,
    ),
    ...findings,
    ...notes,
    ok
      ? `Nothing ${hasExcusedGap({ notes }) ? 'else ' : ''}is damaged or missing. It took ${formatDuration(durationMs)}.`
      : 'Take a full backup with "pgtide backup --full", and check the storage. If there is a sound copy of an object, put it back and verify again.',
  ];
}

/** `showTime` is for the terminal; a workflow must not depend on the host's zone. */
export function describeDrill(report: DrillReport, showTime = (time: string): string => time): string[] {
  const { ok, target, backup, recoveryMs, findings, notes } = report;
  const recovered =
    target !== null && recoveryMs !== null
      ? [`Recovered a scratch copy to ${showTime(target)} from backup ${backup} in ${formatDuration(recoveryMs)}.`]
      : [];
  return [...recovered, ...notes, ...findings, `The drill ${ok ? 'passed' : 'failed'}.`];
}
