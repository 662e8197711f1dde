import { Command, CommanderError } from 'commander';
import { version } from '../../package.json';
import { explain, hasCode, isPgtideError, toErrorData } from '../errors';
import { acceptCommand, rollbackCommand } from './commands/accept-rollback';
import { acknowledgeCommand } from './commands/acknowledge';
import { backupCommand } from './commands/backup';
import { cancelCommand } from './commands/cancel';
import { changesCommand } from './commands/changes';
import { checkCommand } from './commands/check';
import { createReplicaCommand } from './commands/create-replica';
import { demoCommand } from './commands/demo';
import { drillCommand } from './commands/drill';
import { expireCommand } from './commands/expire';
import { initCommand } from './commands/init';
import { listCommand } from './commands/list';
import { markCommand } from './commands/mark';
import { passphraseCommand } from './commands/passphrase';
import { pinCommand, unpinCommand } from './commands/pin';
import { rescueCommand } from './commands/rescue';
import { restoreCommand } from './commands/restore';
import { serveCommand } from './commands/serve';
import { statusCommand } from './commands/status';
import { undoCommand } from './commands/undo';
import { verifyCommand } from './commands/verify';
import { walFetchCommand, walPushCommand } from './commands/wal';
import { printJson, say } from './terminal';
import { adviseQuotes, tidyArguments } from './typing-mistakes';

const GROUPS: Record<string, (() => Command)[]> = {
  'Set up:': [demoCommand, initCommand, checkCommand, serveCommand],
  'Every day:': [statusCommand, listCommand, backupCommand, markCommand, cancelCommand],
  'When something has gone wrong:': [
    changesCommand,
    undoCommand,
    rescueCommand,
    restoreCommand,
    acceptCommand,
    rollbackCommand,
    acknowledgeCommand,
  ],
  'Upkeep:': [verifyCommand, drillCommand, expireCommand, pinCommand, unpinCommand, passphraseCommand],
  'Called by Patroni:': [createReplicaCommand],
  'WAL, by hand:': [walPushCommand, walFetchCommand],
};

const FETCH_FAILED = 126;

function program(): Command {
  const root = new Command('pgtide')
    .description('PostgreSQL WAL archiving, base backups and point-in-time recovery.')
    .version(version)
    .option('--config <file>', 'the configuration (else PGTIDE_CONFIG, ./pgtide.yaml, /etc/pgtide/pgtide.yaml)')
    .option('--cluster <name>', 'the cluster, where there are several')
    .option('--host <name>', 'run the job on another host that shares your Temporal server')
    .option('--embedded', 'use the embedded Temporal server, not the configured one')
    .option('--json', 'print the result as JSON')
    .addHelpText('after', '\nExit codes: 0 success, 1 failure, 2 a wrong call or configuration.')
    .configureHelp({ showGlobalOptions: true })
    .exitOverride();
  for (const [heading, commands] of Object.entries(GROUPS)) {
    for (const command of commands) root.addCommand(command().copyInheritedSettings(root).helpGroup(heading));
  }
  return root;
}

/** The one place that maps an error to an exit code. */
function exitCodeOf(error: unknown, command: string | undefined): number {
  if (error instanceof CommanderError && error.exitCode === 0) return 0;
  if (command === 'wal-fetch') return FETCH_FAILED;
  return error instanceof CommanderError || isPgtideError(error, 'usage', 'config') ? 2 : 1;
}

async function main(): Promise<void> {
  const root = program();
  const options = [root, ...root.commands].flatMap((command) => command.options);
  const words = tidyArguments(process.argv.slice(2), (word) => options.some(({ long }) => long === word));
  let outcome: number | undefined;
  try {
    await root.parseAsync(words, { from: 'user' });
  } catch (error) {
    outcome = exitCodeOf(error, root.args[0] ?? process.argv.find((word) => word === 'wal-fetch'));
    if (hasCode(error, 'EACCES'))
      say(`pgtide: ${explain(error)}`, 'Run this with sudo, or as the user who owns that path.');
    else if (!(error instanceof CommanderError)) say(`pgtide: ${explain(error)}`);
    else if (error.code === 'commander.excessArguments') {
      const command = root.commands.find((candidate) => candidate.name() === root.args[0]) ?? root;
      const takesValue = (word: string): boolean =>
        word === command.name()
          ? command.registeredArguments.length === 1
          : options.some(({ long, required }) => long === word && required);
      say(adviseQuotes(words, command.name(), takesValue));
    }
    if (outcome !== 0 && root.opts().json) {
      printJson({ error: { ...toErrorData(error), ...(error instanceof CommanderError && { code: 'usage' }) } });
    }
  }
  if (outcome === undefined && root.args[0] !== 'wal-fetch' && process.exitCode === FETCH_FAILED) outcome = 0;
  // Nothing that is still open, such as a worker's poll, may hold the command up.
  process.stdout.write('', () => process.stderr.write('', () => process.exit(outcome ?? process.exitCode)));
}

// A reader that has seen enough, such as `head`, is no failure.
process.stdout.on('error', () => undefined);
void main();
