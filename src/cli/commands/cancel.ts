import { Command } from 'commander';
import { PgtideError } from '../../errors';
import type { JobInfo } from '../../monitor/serve-health';
import { printable } from '../../text/format';
import { withTemporal } from '../bundles';
import { action, type Invocation } from '../invocation';
import { example } from '../options';
import { say } from '../terminal';

/** `copy` and `rescue` will do for `copy-1a2b3c4d` where there is one. A backup that waits for its next try has the name of one that runs. */
function choose(jobs: JobInfo[], cluster: string, name: string | undefined): JobInfo[] {
  const chosen = jobs.filter(({ job }) => name === undefined || job === name || job.startsWith(`${name}-`));
  const list = jobs.map(({ job, what }) => `\n  pgtide cancel ${job}    # ${printable(what)}`).join('');
  if (chosen.length === 0) {
    const message = `Cluster ${cluster} has no ${name === undefined ? 'job' : `job "${printable(name)}"`} under way.`;
    throw new PgtideError('refused', message, jobs.length > 0 ? `These are:${list}` : undefined);
  }
  if (chosen.some(({ job }) => job !== chosen[0]?.job))
    throw new PgtideError('usage', `Cluster ${cluster} has several jobs under way.`, `Name one:${list}`);
  if (chosen[0]?.job === 'restore') {
    throw new PgtideError(
      'refused',
      `${chosen[0].what} cannot be cancelled, since that would leave the database down.`,
      '"pgtide rollback" stops a recovery at any step, and puts the old data back. To carry it on instead, run its own command again.',
    );
  }
  return chosen;
}

function cancel(invocation: Invocation, name?: string): Promise<void> {
  return withTemporal(invocation, async (temporal) => {
    const jobs = choose(await temporal.jobs(), temporal.cluster, name?.toLowerCase());
    say('Waiting for it to stop and clean up.');
    const cancelled: JobInfo[] = [];
    for (const job of jobs) if (await temporal.cancel(job)) cancelled.push(job);
    const lines = jobs.map((job) => {
      const leftover = job.job.startsWith('copy-') ? ' Its folder is left as it is; remove it when you like.' : '';
      return `${cancelled.includes(job) ? 'Cancelled' : 'It had just ended by itself'}: ${job.what}.${leftover}`;
    });
    const runs = cancelled.map(({ job, what, workflowId, runId }) => ({ job, what, workflowId, runId }));
    invocation.report({ cancelled: runs }, lines);
  });
}

export function cancelCommand(): Command {
  const command = new Command('cancel')
    .description('End a job that is under way, and let it clean up')
    .argument('[job]', 'backup, verify, drill, expire, undo, rescue or copy; needed only if several are under way')
    .action(action(cancel));
  return example(command, 'pgtide cancel backup');
}
