import { Command, Option } from 'commander';
import type { BackupInfo } from '../../backup/list';
import type { BackupOptions } from '../../backup/session';
import { printable } from '../../text/format';
import { describeBackup } from '../../workflows/reports';
import { withTemporal } from '../bundles';
import { action, type Invocation } from '../invocation';
import { DETACH_FLAG, example } from '../options';
import { say } from '../terminal';

interface Flags {
  full?: boolean;
  incremental?: boolean;
  label?: string;
  readAll?: boolean;
}

async function backup(invocation: Invocation<Flags>): Promise<void> {
  const { full, incremental, label, readAll } = invocation.flags;
  const options: BackupOptions = { kind: full ? 'full' : incremental ? 'incremental' : undefined, label, readAll };
  const began = Date.now();
  await withTemporal(invocation, async (temporal) => {
    const { cluster } = temporal;
    const summary = `Backup of ${cluster}${label ? `: ${printable(label)}` : ''}`;
    const taken = await temporal.run<BackupInfo>({
      job: 'backup',
      type: 'baseBackup',
      summary,
      asked: options,
      input: () => ({ ...temporal.subject, ...options }),
    });
    if (!taken) return;
    say(...taken.warnings.map((warning) => `Warning: ${warning}`));
    invocation.report(taken, [describeBackup(taken, Date.now() - began)]);
  });
}

export function backupCommand(): Command {
  const command = new Command('backup')
    .description('Take a base backup: incremental, or full when "fullEvery" has passed')
    .addOption(new Option('--full', 'copy everything').conflicts('incremental'))
    .option('--incremental', 'copy only the pages that changed since the last backup')
    .option('--label <text>', 'a note to keep with the backup')
    .option('--read-all', 'compare every page, and warn of any that changed without a record in the WAL')
    .option(...DETACH_FLAG)
    .action(action(backup));
  return example(command, 'pgtide backup --full --label "before the upgrade"');
}
