import { Command } from 'commander';
import { printable, shellQuote } from '../../text/format';
import { action, type Invocation } from '../invocation';
import { example } from '../options';

async function mark(invocation: Invocation, name = ''): Promise<void> {
  const made = await invocation.ask('createMark', { name });
  const copy = (await invocation.cluster()).remote ? ' --to recovered' : '';
  invocation.report(made, [
    `Marked ${made.lsn}, and archived it. To come back: pgtide restore --name ${printable(shellQuote(name))}${copy}`,
  ]);
}

export function markCommand(): Command {
  const command = new Command('mark')
    .description('Name this moment, so that you can recover to it')
    .argument('<name>', 'the name that "pgtide restore --name" then takes')
    .action(action(mark));
  return example(command, 'pgtide mark before-migration-42');
}
