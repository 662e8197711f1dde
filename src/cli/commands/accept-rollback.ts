import { Command } from 'commander';
import { PgtideError } from '../../errors';
import { isMemberId, memberId } from '../../restore/group/ids';
import type { RecoveryResult } from '../../workflows/recovery';
import type { Action } from '../../workflows/recovery-course';
import { withTemporal } from '../bundles';
import { reportRecovery } from '../describe-recovery';
import { type Roster, rosterOf, signForGroup, withoutFlag } from '../group';
import { action, type Invocation } from '../invocation';
import { DETACH_FLAG, example } from '../options';
import type { Running, Temporal } from '../temporal';
import { confirm, say } from '../terminal';

interface Flags {
  recovery?: string;
  yes?: boolean;
  without?: string[];
}

async function lastRecovery(invocation: Invocation<Flags>, decision: string): Promise<string> {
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
async function approveRollback(invocation: Invocation<Flags>, id: string): Promise<void> {
  const newer = (await invocation.isRemote())
    ? null
    : await invocation.ask('describeNewerCommits', { id }).catch(() => null);
  if (newer === null) return;
  say(`Warning: ${newer}`);
  if (invocation.flags.yes || !process.stdin.isTTY) return;
  if (isMemberId(id)) return confirm('Stop every member of the group, and put their old data back?');
  await confirm(`Stop ${(await invocation.ask('identifyServer', null)).description} and put its old data back?`);
}

function summaryOf(decision: Action, cluster: string): string {
  return `${decision === 'accept' ? 'Acceptance' : 'Rollback'} of the last recovery of ${cluster}`;
}

/** The group's open run, if a worker can carry it on. One on a host that is left out is ended: the journals know the rest. */
async function openGroupRun(temporal: Temporal, roster: Roster): Promise<Running | null> {
  const open = await temporal.running('restore');
  if (!open || open.queue === temporal.queue) return open;
  if ([...roster.without.values()].includes(open.queue)) {
    await temporal.callOff(open, 'Its host was left out with --without.');
    return null;
  }
  if (await temporal.hasWorker(open.queue)) return open;
  const [name = 'another member'] = [...roster.queues].find(([, queue]) => queue === open.queue) ?? [];
  const hint = `Start "pgtide serve" there. If that host is gone, add --without ${name}.`;
  throw new PgtideError('busy', `The recovery was begun on ${name}, and no pgtide runs there.`, hint);
}

/** Null if the last recovery is from before the cluster was set up as a member. */
async function decideForGroup(
  decision: Action,
  invocation: Invocation<Flags>,
  temporal: Temporal,
  roster: Roster,
): Promise<{ result: RecoveryResult | null } | null> {
  temporal.group = roster.name;
  const open = await openGroupRun(temporal, roster);
  const signed = (id: string): Promise<unknown> =>
    signForGroup(temporal, roster, decision, (name) => ({ recovery: memberId(id, name) }));
  const { recovery } = invocation.flags;
  if (open?.type === 'groupRecovery')
    return { result: await temporal.update(open, decision, await signed(recovery ?? String(open.memo.request))) };
  const id = open ? '' : (recovery ?? (await lastRecovery(invocation, decision)));
  if (!open && !isMemberId(id)) return null;
  const result = await temporal.run<RecoveryResult>({
    job: 'restore',
    type: `${decision}GroupRecovery`,
    summary: summaryOf(decision, temporal.cluster),
    asked: decision,
    async input() {
      if (decision === 'rollback') await approveRollback(invocation, memberId(id, roster.self));
      return signed(id);
    },
  });
  return { result };
}

/** A recovery that is still open gets an update; one that has ended, a workflow of its own under the same id. */
function decide(decision: Action): (invocation: Invocation<Flags>) => Promise<void> {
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
