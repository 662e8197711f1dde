import { join } from 'node:path';
import { hostLabel, queueOf } from '../../config/host';
import type { ClusterConfig, Config } from '../../config/types';
import { type Channel, channelsOf, type Message, type Outbox, type Posting } from '../../notify';
import type { OnDisk } from '../../notify/outbox-files';
import { readRecordFile, writeRecordFile } from '../../repository/state-record';
import { oneAtATime } from '../../system/async';
import type { BackgroundWork } from '../../system/background';
import { stateFolder } from '../../system/state-folder';
import type { Assessment } from '../finding';
import { asMember, commonAlerts } from './group';
import { advanceAlerts, type AlertState, wantingBackup } from './rules';

/** Release 0.1 kept unsent alerts in this file too. */
type Stored = AlertState & { outbox?: Partial<Record<Channel, OnDisk<Posting>[]>> };

export async function saveAlerts(config: Config, cluster: string, state: AlertState): Promise<void> {
  const path = join(await stateFolder(config.state, 'alerts', queueOf(config)), `${cluster}.json`);
  await writeRecordFile(path, state);
}

/**
 * One cluster's alerts. A message is posted before the alert is noted as told, so a crash can repeat it but not lose it.
 * Memory leads and the file follows: a full disk stops no alert.
 */
export class AlertTracker {
  private state?: AlertState;
  private saved = '';
  /** In a group: as of the last look at the cluster. */
  private speaks = true;
  private readonly inTurn = oneAtATime();

  constructor(
    private readonly cluster: string,
    private readonly outbox: Outbox,
    readonly background: BackgroundWork,
    private readonly announced: (message: Message) => void,
  ) {}

  /** Takes in a look at the cluster, and gives the alerts that want a backup. Sending goes on in the background. */
  update(config: Config, { monitor, patroni }: ClusterConfig, look: Assessment): Promise<string[]> {
    return this.change(config, async (known) => {
      this.speaks = look.group?.speaks ?? this.speaks;
      const role = { speaks: this.speaks, handedOver: look.group?.handedOver ?? null };
      const { before, assessment, silent } = patroni
        ? asMember(known, look, role, !!config.temporal.address)
        : { before: known, assessment: look, silent: {} };
      const options = {
        at: Date.now(),
        remindEvery: monitor.remindEvery,
        cluster: this.cluster,
        host: hostLabel(config),
      };
      const { state, postings } = advanceAlerts(before, assessment, options);
      this.state = { alerts: { ...state.alerts, ...silent } };
      for (const posting of postings) {
        this.announced(posting.message);
        await this.outbox.post(config, posting);
      }
      if (postings.length > 0) this.outbox.sendSoon(config);
      return wantingBackup(state, assessment);
    });
  }

  /** What this member leaves for the next speaker; null if it is not the speaker. */
  toHandOver(config: Config): Promise<AlertState['alerts'] | null> {
    return this.change(config, (state) => (this.speaks ? commonAlerts(state, !!config.temporal.address) : null));
  }

  noteBackup(config: Config, keys: string[]): Promise<void> {
    return this.change(config, ({ alerts }) => {
      for (const [key, alert] of Object.entries(alerts)) alert.backedUp ||= keys.includes(key);
    });
  }

  private change<T>(config: Config, work: (state: AlertState) => T | Promise<T>): Promise<T> {
    return this.inTurn(async () => {
      const result = await work((this.state ??= await this.load(config)));
      await this.background.attempt('record of alerts', async () => {
        const text = JSON.stringify(this.state);
        if (text !== this.saved) await saveAlerts(config, this.cluster, JSON.parse(text) as AlertState);
        this.saved = text;
      });
      return result;
    });
  }

  /** The file is disposable: without it, each problem that lasts is announced once more. */
  private async load(config: Config): Promise<AlertState> {
    const path = join(config.state, 'alerts', queueOf(config), `${this.cluster}.json`);
    const { alerts, outbox = {} }: Stored = (await readRecordFile<Stored>(path)) ?? { alerts: {} };
    for (const channel of channelsOf(config)) {
      for (const { notice, ...rest } of outbox[channel] ?? [])
        await this.outbox.post(config, { ...rest, message: notice }, [channel]);
    }
    return { alerts };
  }
}
