import { ApplicationFailure, Context } from '@temporalio/activity';
import { explain } from '../errors';
import { within } from '../monitor/deadline';
import type { Assessment } from '../monitor/finding';
import { LONGEST_LOOK_MS } from '../monitor/patience';
import { Watch } from '../monitor/watch';
import type { Owner } from '../owner/owner';
import type { Host } from './host';
import { runStep } from './step';

export interface Verdict {
  /** The titles of what is wrong. */
  findings: string[];
  /** The alerts that a backup would mend. */
  backupFor: string[];
  /** Milliseconds until the next check. */
  every: number;
}

export interface HealthActivities {
  /** Fails, to be tried again, in any worker but that of `serve`. */
  awaitServe: () => Promise<void>;
  /** Looks at a cluster and sends its alerts. Like `awaitServe`, it is left to `serve`. */
  checkHealth: (cluster: string) => Promise<Verdict>;
  noteGapBackup: (cluster: string, alerts: string[]) => Promise<void>;
}

const serving = new WeakSet<Host>();

/** A command's own worker polls the same queue, and must not set off nightly jobs in the middle of a recovery. */
export function takeScheduledWork(host: Host): void {
  serving.add(host);
}

function awaitServe(host: Host): Promise<void> {
  if (serving.has(host)) return Promise.resolve();
  return Promise.reject(ApplicationFailure.retryable('Waiting for "pgtide serve".', 'unavailable'));
}

function lookAt(owner: Owner): Promise<Assessment> {
  const what = `pgtide's process for cluster ${owner.cluster.name}`;
  return within(LONGEST_LOOK_MS, what, () => owner.call('assessHealth', null)).catch((error: unknown) => ({
    seen: [],
    troubles: [
      {
        kind: 'monitor-failed',
        severity: 'problem',
        source: 'monitor',
        title: 'The cluster cannot be checked',
        message: explain(error),
        hint: 'Run "pgtide status" on the host, and read the log of "pgtide serve".',
        grace: owner.cluster.monitor.stalledAfter,
      },
    ],
  }));
}

export function healthActivities(host: Host): HealthActivities {
  const watches = new Map<string, Watch>();
  const watchOf = ({ cluster: { name: cluster } }: Owner): Watch => {
    const watch =
      watches.get(cluster) ??
      new Watch(cluster, {
        announced: ({ kind, severity, subject }) =>
          host.log(severity === 'problem' ? 'error' : 'info', subject, { cluster, kind }),
        failed: (message) => host.log('warn', message, { cluster }),
      });
    watches.set(cluster, watch);
    return watch;
  };
  const check = async (owner: Owner): Promise<Verdict> => {
    const assessment = await Promise.race([lookAt(owner), Context.current().cancelled]);
    const { troubles, seen } = assessment;
    const watch = watchOf(owner);
    const backupFor = await watch.hear(host.config, owner.cluster, assessment);
    if (seen.includes('repository')) {
      watch.inBackground('upkeep of the WAL agent and summaries', () =>
        owner.call('tendArchive', { isRunning: seen.includes('settings') }),
      );
    }
    return { findings: troubles.map(({ title }) => title), backupFor, every: owner.cluster.monitor.every };
  };
  return {
    awaitServe: () => awaitServe(host),
    checkHealth: (cluster) => awaitServe(host).then(() => runStep(host, () => check(host.owner(cluster)))),
    noteGapBackup: (cluster, alerts) =>
      awaitServe(host).then(() => runStep(host, () => watchOf(host.owner(cluster)).noteBackup(host.config, alerts))),
  };
}
