import { Command } from 'commander';
import { PgtideError } from '../../errors';
import type { RecoveryResult } from '../../workflows/recovery';
import type { Action } from '../../workflows/recovery-course';
import { withTemporal } from '../bundles';
import { reportRecovery } from '../describe-recovery';
import { rosterOf, withoutFlag } from '../group';
import { decideForGroup, type DecisionFlags, summaryOf } from '../group-decision';
import { action, type Invocation } from '../invocation';
import { DETACH_FLAG, example } from '../options';
import { confirm, say } from '../terminal';

async function lastRecovery(invocation: Invocation<DecisionFlags>, decision: string): Promise<string> {
  if (await invocation.isRemote()) {
    throw new PgtideError(
      'usage',
      `No recovery is running on ${invocation.flags.host}.`,
      'Name a finished one with --recovery ID, from the output of "restore --json".',
    );
  }
  const pending = await invocation.ask('pendingRecovery', { decision });
  if (pending) return pending.id;
  throw new PgtideError(
    'refused',
    `Cluster ${await invocation.clusterName()} has no recovery to ${decision === 'accept' ? 'accept' : 'roll back'}.`,
    'To go to another moment, use "pgtide restore".',
  );
}

/** A rollback without a terminal goes on after the warning, since scripts have never had to pass --yes. */
async function approveRollback(invocation: Invocation<DecisionFlags>, id: string): Promise<void> {
  const newer = (await invocation.isRemote())
    ? null
    : await invocation.ask('describeNewerCommits', { id }).catch(() => null);
  if (newer === null) return;
  say(`Warning: ${newer}`);
  if (invocation.flags.yes || !process.stdin.isTTY) return;
  await confirm(`Stop ${(await invocation.ask('identifyServer', null)).description} and put its old data back?`);
}

/** A recovery that is still open gets an update; one that has ended, a workflow of its own under the same id. */
function decide(decision: Action): (invocation: Invocation<DecisionFlags>) => Promise<void> {
  return (invocation) =>
    withTemporal(invocation, async (temporal) => {
      const roster = await rosterOf(invocation);
      const ofGroup = roster && (await decideForGroup(decision, invocation, temporal, roster));
      if (ofGroup) return void (ofGroup.result && reportRecovery(invocation, ofGroup.result));
      temporal.group = undefined;
      const open = await temporal.running('restore');
      // One that was interrupted before it stopped the server is asked about again, since more has been committed.
      if (decision === 'rollback' && open?.type === 'rollbackRecovery' && !(await temporal.hasWorker())) {
        await approveRollback(invocation, await lastRecovery(invocation, decision)).catch(async (error: unknown) => {
          await temporal.callOff(open);
          throw error;
        });
      }
      if (decision === 'accept' && open?.type === 'recovery' && !open.memo.held && !(await temporal.hasWorker())) {
        const hint = 'Run its "pgtide restore" again, which "pgtide status" shows; or undo it with "pgtide rollback".';
        throw new PgtideError('busy', 'The recovery was interrupted, and has not reached its target.', hint);
      }
      const signed = (recovery: string): Promise<unknown> => temporal.sign(decision, { recovery });
      const result =
        open?.type === 'recovery'
          ? await temporal.update<RecoveryResult>(
              open,
              decision,
              await signed(invocation.flags.recovery ?? String(open.memo.request)),
            )
          : await temporal.run<RecoveryResult>({
              job: 'restore',
              type: `${decision}Recovery`,
              summary: summaryOf(decision, temporal.cluster),
              asked: decision,
              async input() {
                const id = invocation.flags.recovery ?? (await lastRecovery(invocation, decision));
                if (decision === 'rollback') await approveRollback(invocation, id);
                return signed(id);
              },
            });
      if (result) reportRecovery(invocation, result);
    });
}

function decisionCommand(decision: Action, description: string): Command {
  const command = new Command(decision)
    .description(description)
    .option('--recovery <id>', 'act only if this is the last recovery')
    .option(
      '-y, --yes',
      decision === 'rollback'
        ? 'do not ask before setting newer commits aside'
        : 'has no effect, since accept never asks',
    )
    .addOption(withoutFlag())
    .option(...DETACH_FLAG)
    .action(action(decide(decision)));
  return example(command, `pgtide ${decision}`);
}

export function acceptCommand(): Command {
  return decisionCommand('accept', 'Keep the last recovery in place, and free the old data');
}

export function rollbackCommand(): Command {
  return decisionCommand('rollback', 'Undo the last recovery in place, running or finished, and put the old data back');
}
