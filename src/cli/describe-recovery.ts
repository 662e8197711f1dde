import type { Preview } from '../restore/begin';
import type { RewindOutlook } from '../restore/journal';
import type { RecoveryState } from '../restore/state';
import { formatBytes, listSome, plural } from '../text/format';
import { formatMoment } from '../text/moment';
import { describeTarget } from '../text/target';
import type { RecoveryResult } from '../workflows/recovery';
import { describeCommit, describeGroup, describeRecovery, describeRollback } from '../workflows/reports';
import type { Roster } from './group';
import type { Invocation } from './invocation';
import { table } from './terminal';

const exactly = (time: string): string => formatMoment(time, 'exact');

function describeRewind({ method, why, rewriteBytes }: RewindOutlook, databaseBytes: number): string[][] {
  return [
    ['To rewrite', `at most ${formatBytes(Math.min(rewriteBytes, databaseBytes))} of ${formatBytes(databaseBytes)}`],
    [
      'Found by',
      method === 'wal'
        ? 'the WAL, which names every page written since the backup'
        : `comparing each file that has changed, because ${why}`,
    ],
  ];
}

function describeRoster({ queues, without, leader }: Roster): string[][] {
  const members = [...queues.keys()].sort().map((name) => (name === leader ? `${name} (leader)` : name));
  return [
    ['Members', `${members.join(', ')}; all are stopped and restored, while Patroni is paused`],
    ...(without.size > 0 ? [['Left out', [...without.keys()].join(', ')]] : []),
  ];
}

export function describePreview(preview: Preview, roster: Roster | null = null): string[] {
  const { plan, pgdata, port, tablespaces, keptAt, running, spared, settings, advanceSequences, rewind } = preview;
  const { backup, wal } = plan;
  const unarchived = wal.unarchived.length > 0 ? `, ${wal.unarchived.length} of them not archived` : '';
  const rows = [
    ['Target', describeTarget(plan.target)],
    ['Backup', `${backup.id} (${backup.kind}), ended ${formatMoment(backup.stoppedAt)}`],
    ['Timeline', `${plan.timeline}, replayed up to ${plan.endLsn}`],
    ['Last kept', describeCommit(plan.lastKept, 'what the backup holds', exactly)],
    ['First lost', describeCommit(plan.firstLost, 'none that the WAL shows', exactly)],
    ...(rewind ? describeRewind(rewind, backup.databaseBytes) : []),
    ['To fetch', `${formatBytes(plan.fetchBytes)}, with ${plural(wal.segments, 'WAL segment')}${unarchived}`],
    ['Disk needed', `${formatBytes(plan.diskBytes)}${roster ? ' on each member' : ''}`],
    ...(roster
      ? describeRoster(roster)
      : [
          [
            'Into',
            `${pgdata}${port === null ? (running ? ', whose server will be stopped' : '') : `, on port ${port}`}`,
          ],
        ]),
    ...Object.entries(tablespaces).map(([oid, location]) => ['Tablespace', `${oid} in ${location}`]),
    ...(keptAt
      ? [['Old data', `${rewind ? 'saved where it is overwritten' : 'set aside'}, and kept until "pgtide accept"`]]
      : []),
    ...Object.entries(settings).map(([name, value]) => ['Setting', `${name} = ${value}`]),
    ...(advanceSequences ? [['Sequences', 'advanced past the ids that were given out']] : []),
    ...(spared.length > 0 ? [['Untouched', listSome(spared.toSorted(), 8)]] : []),
  ];
  return [...table(rows), ...plan.warnings.map((warning) => `Warning: ${warning}`)];
}

export function reportRecovery(
  invocation: Invocation,
  result: RecoveryResult | { outcome: 'held'; state: RecoveryState },
): void {
  if (result.outcome === 'called-off')
    return invocation.report(result, ['The recovery was called off before it had changed anything.']);
  if (result.outcome === 'rolled-back') return invocation.report(result, describeRollback(result.rollback));
  if (result.outcome !== 'accepted') return invocation.report(result, describeRecovery(result.state, exactly));
  const { state, removed, freedBytes } = result;
  const kept =
    state?.phase === 'open' && state.running
      ? `The recovery is kept, and the server is open on port ${state.port}. `
      : '';
  const freed =
    removed.length > 0
      ? `Freed ${formatBytes(freedBytes)} in${removed.length > 2 ? `:\n  ${removed.toSorted().join('\n  ')}` : ` ${removed.join(' and ')}.`}`
      : 'There was no old data to free.';
  invocation.report(result, [
    kept + freed,
    ...describeGroup(kept ? state?.group : undefined),
    ...(kept ? (state?.notes ?? []) : []).map((note) => `Note: ${note}`),
  ]);
}
