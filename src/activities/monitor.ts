import { hasSeveralClusters, hostLabel } from '../config/host';
import type { Config } from '../config/types';
import { explain } from '../errors';
import { accidentMessage } from '../monitor/alerts/accident';
import { AlertTracker } from '../monitor/alerts/tracker';
import type { Assessment } from '../monitor/finding';
import { LONGEST_CHECK_MS } from '../monitor/timeouts';
import type { Message } from '../notify/message';
import type { Outbox } from '../notify/outbox';
import type { Owner } from '../owner/owner';
import { succeeds } from '../system/async';
import { BackgroundWork } from '../system/background';
import { within } from '../system/deadline';
import type { Log } from '../system/log';

const OFFER_MS = 5000;

function assessIn(owner: Owner): Promise<Assessment> {
  const what = `pgtide's process for cluster ${owner.cluster.name}`;
  return within(LONGEST_CHECK_MS, what, () => owner.call('assessHealth', null)).catch((error: unknown) => ({
    seen: [],
    findings: [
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

interface MonitorNeeds {
  config: Config;
  outbox: Outbox;
  isClosed: boolean;
  log: Log;
  logMessage: (message: Message) => void;
  owner: (cluster: string) => Owner;
}

/** The checks of one cluster, in one process. Its workflow asks for them, or else `serve` does. */
export class Monitor {
  readonly alerts: AlertTracker;
  /** Since when the workflow has been able to run, as far as `serve` has seen. */
  ableSince?: number;
  /** When the workflow last had a check made here; the present while one is under way. */
  private lastCheck: number | null = null;
  private checking = 0;

  constructor(
    private readonly worker: MonitorNeeds,
    private readonly cluster: string,
  ) {
    const background = new BackgroundWork((message) => worker.log('warn', message, { cluster }));
    this.alerts = new AlertTracker(cluster, worker.outbox, background, (message) => worker.logMessage(message));
  }

  get checkedAt(): number | null {
    return this.checking > 0 ? Date.now() : this.lastCheck;
  }

  /** A monitor that has had no chance yet, since `serve` or Temporal has just started, is not late. */
  get countsAsCheckedAt(): number {
    return Math.max(this.checkedAt ?? 0, this.ableSince ?? Date.now());
  }

  /** Looks, and sends the alerts. Gives the titles of what is wrong, and the alerts that a backup would mend. */
  async check(): Promise<{ findings: string[]; backupFor: string[] }> {
    const owner = this.worker.owner(this.cluster);
    if (owner.cluster.patroni) await this.offerWal(owner);
    const assessment = await assessIn(owner);
    const { findings, seen, group } = assessment;
    // A look that the shutdown cut short says nothing of the cluster.
    if (this.worker.isClosed) return { findings: [], backupFor: [] };
    const backupFor = await this.alerts.update(this.worker.config, owner.cluster, assessment);
    if (group) {
      this.alerts.background.start('record of attendance', async () =>
        seen.includes('repository')
          ? owner.call('attend', { member: group.self, alerts: await this.alerts.toHandOver(this.worker.config) })
          : owner.call('attendWithoutRepository', null),
      );
    }
    if (seen.includes('repository')) {
      this.alerts.background.start('upkeep of the WAL agent and summaries', () =>
        owner.call('refreshAgentAndSummaries', { isRunning: seen.includes('settings') }),
      );
    }
    if (owner.cluster.monitor.accidents && seen.includes('repository') && seen.includes('settings')) {
      this.alerts.background.start('watch for accidents', () => this.tellOfAccidents(owner, group?.speaks ?? true));
    }
    return { findings: findings.map(({ title }) => title), backupFor };
  }

  /** Before the look, which would take WAL that this member has for a gap. A slow search goes on beside it. */
  private async offerWal(owner: Owner): Promise<void> {
    const what = 'search for WAL that the leader has not archived';
    let search: Promise<void> | undefined;
    this.alerts.background.start(what, () => (search = owner.call('offerMissingWal', null)));
    await succeeds(within(OFFER_MS, what, async () => search));
  }

  /** A message is posted before it is noted as told, so a crash can repeat it but not lose it. */
  private async tellOfAccidents(owner: Owner, speaks: boolean): Promise<void> {
    const { config, outbox } = this.worker;
    const { incidents, until } = await owner.call('watchChanges', null);
    const flags = [
      ...(config.file ? ['--config', config.file] : []),
      ...(hasSeveralClusters(config) ? ['--cluster', this.cluster] : []),
    ];
    for (const incident of speaks ? incidents : []) {
      const message = {
        ...accidentMessage(incident, flags, !!owner.cluster.remote),
        cluster: this.cluster,
        host: hostLabel(config),
      };
      this.worker.logMessage(message);
      await outbox.post(config, { key: `${message.kind}-${incident.sum.xid}`, message, standsAlone: true });
    }
    if (incidents.length > 0) outbox.sendSoon(config);
    await owner.call('noteTold', { until });
  }

  async checkForWorkflow(): ReturnType<Monitor['check']> {
    this.checking++;
    try {
      return await this.check();
    } finally {
      this.checking--;
      this.lastCheck = Date.now();
    }
  }
}
