import { Command } from 'commander';
import type { BackupList } from '../../backup/list';
import { formatBytes } from '../../text/format';
import { formatMoment } from '../../text/moment';
import { action, type Invocation } from '../invocation';
import { example, withSource } from '../options';
import { table } from '../terminal';

function describeList({ cluster, backups, damaged, recoveries, otherSystems }: BackupList): string[] {
  const rows = backups.map(
    ({ id, kind, stoppedAt, timeline, databaseBytes, storedBytes, label, pinned, cold, warnings }) => [
      id,
      kind,
      formatMoment(stoppedAt),
      String(timeline),
      formatBytes(databaseBytes),
      formatBytes(storedBytes),
      [pinned && '[pinned]', cold && '[cold]', warnings.length > 0 && '[warnings]', label].filter(Boolean).join(' '),
    ],
  );
  const heading = ['BACKUP', 'KIND', 'ENDED', 'TIMELINE', 'DATA', 'STORED', 'LABEL'];
  return [
    ...(rows.length > 0
      ? table([heading, ...rows], [3, 4, 5])
      : [`Cluster ${cluster} has no backup yet. Take one with "pgtide backup".`]),
    ...damaged.map(({ id, problem }) => `Backup ${id} cannot be used. ${problem}`),
    ...(recoveries.length > 0 ? [''] : []),
    ...table(
      recoveries.map(({ at, kind, timeline, reason }) => [
        formatMoment(at),
        kind === 'failure' ? 'failed recovery' : kind,
        `timeline ${timeline} is live`,
        reason ?? '',
      ]),
    ),
    ...otherSystems.map(
      ({ id, major }) => `The repository also holds a PostgreSQL ${major} system under this name: --system ${id}`,
    ),
  ];
}

async function list(invocation: Invocation): Promise<void> {
  const backups = await invocation.ask('describeBackups', { system: invocation.flags.system });
  invocation.report(backups, describeList(backups));
}

export function listCommand(): Command {
  const command = new Command('list').description('List the backups').action(action(list));
  return example(
    withSource(command),
    'pgtide list',
    'pgtide list --repository s3://backups/pg --passphrase-file ./passphrase',
  );
}
