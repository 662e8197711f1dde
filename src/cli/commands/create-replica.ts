import { Command, Option } from 'commander';
import { giveFolder } from '../../owner/account';
import { newRequestId } from '../../owner/signed-request';
import { action, type Invocation } from '../invocation';
import { addMapping, example, path, withSource } from '../options';

interface Flags {
  datadir: string;
  tablespace?: Record<string, string>;
}

/** Patroni passes these to every method. */
const IGNORED = ['scope', 'role', 'connstring', 'no_leader', 'no_master', 'keep_data', 'no_params'];

async function createReplica(invocation: Invocation<Flags>): Promise<void> {
  const { datadir: to, system, tablespace: tablespaces } = invocation.flags;
  await giveFolder(await invocation.cluster(), to);
  const made = await invocation.ask('createReplica', { id: newRequestId(), to, system, tablespaces });
  invocation.report(made, [`Restored backup ${made.backup} into ${to}, for Patroni to start as a replica.`]);
}

export function createReplicaCommand(): Command {
  const command = new Command('create-replica')
    .description("Fill an empty data directory from the repository; for Patroni's create_replica_methods")
    .requiredOption('--datadir <dir>', 'the data directory, which Patroni passes', path)
    .option('--tablespace <old=new>', 'put a tablespace elsewhere; may be repeated', addMapping)
    .action(action(createReplica));
  for (const name of IGNORED) command.addOption(new Option(`--${name} <value>`).hideHelp());
  return example(withSource(command), 'pgtide create-replica --repository /mnt/backups --datadir /srv/pgdata');
}
