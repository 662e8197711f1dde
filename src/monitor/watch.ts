import { hostLabel } from '../config/fleet';
import type { ClusterConfig, Config } from '../config/types';
import { isPgtideError, messageOf } from '../errors';
import { type Channel, channelsOf, deliver, type Notice, PartlyDelivered, pingHeartbeat } from '../notify';
import { readAlerts, saveAlerts } from './alert-file';
import { advanceAlerts, type AlertState, wantingBackup } from './alerts';
import type { Assessment } from './finding';

export interface Listener {
  announced: (notice: Notice) => void;
  failed: (message: string) => void;
}

/** Long enough for someone to mend a password. */
const REFUSED_FOR_MS = 7 * 86_400_000;

/**
 * One cluster's alerts. A message is saved before it is sent and struck out after, so only a crash between the sending
 * and the striking out repeats it. Memory leads and the file follows: a full disk stops no alert.
 */
export class Watch {
  private state?: AlertState;
  private saved = '';
  private saving = Promise.resolve();
  private readonly underWay = new Set<string>();
  private readonly lastFailure = new Map<string, string>();

  constructor(
    private readonly cluster: string,
    private readonly listener: Listener,
  ) {}

  /** Takes in a look at the cluster, and gives the alerts that want a backup. Sending goes on in the background. */
  async hear(config: Config, { monitor }: ClusterConfig, assessment: Assessment): Promise<string[]> {
    const channels = channelsOf(config);
    const options = {
      at: Date.now(),
      remindEvery: monitor.remindEvery,
      cluster: this.cluster,
      host: hostLabel(config),
      channels,
    };
    const { state, notices } = advanceAlerts(await this.load(config), assessment, options);
    this.state = state;
    notices.forEach(this.listener.announced);
    await this.save(config);
    for (const channel of channels) this.inBackground(channel, () => this.drain(config, channel));
    const { heartbeat } = config;
    if (heartbeat) this.inBackground('heartbeat', () => pingHeartbeat(heartbeat));
    return wantingBackup(state, assessment);
  }

  async noteBackup(config: Config, keys: string[]): Promise<void> {
    for (const [key, alert] of Object.entries((await this.load(config)).alerts)) alert.backedUp ||= keys.includes(key);
    await this.save(config);
  }

  private async load(config: Config): Promise<AlertState> {
    const stored = this.state ?? (await readAlerts(config, this.cluster));
    return (this.state ??= stored);
  }

  private save(config: Config): Promise<void> {
    const write = async (): Promise<void> => {
      const text = JSON.stringify(this.state);
      if (text !== this.saved) await saveAlerts(config, this.cluster, JSON.parse(text) as AlertState);
      this.saved = text;
    };
    return (this.saving = this.saving.then(() => this.attempt('record of alerts', write)));
  }

  /** A message that is refused holds up only those about the same problem. */
  private async drain(config: Config, channel: Channel): Promise<void> {
    const heldUp = new Set<string>();
    let refusal: Error | undefined;
    for (let letter; (letter = this.state?.outbox[channel]?.find(({ key }) => !heldUp.has(key)));) {
      try {
        await deliver(config, channel, letter.notice);
      } catch (error) {
        if (!isPgtideError(error, 'failed')) throw error;
        if (!(error instanceof PartlyDelivered) && Date.now() - letter.postedAt < REFUSED_FOR_MS) {
          heldUp.add(letter.key);
          refusal = error;
          continue;
        }
        this.listener.failed(`"${letter.notice.subject}" is not sent again. ${error.message}`);
      }
      const waiting = this.state?.outbox[channel] ?? [];
      if (waiting.includes(letter)) waiting.splice(waiting.indexOf(letter), 1);
      await this.save(config);
    }
    if (refusal) throw refusal;
  }

  /** Unless it is still under way. What is slow holds up neither the next look nor other work. */
  inBackground(what: string, work: () => Promise<void>): void {
    if (this.underWay.has(what)) return;
    this.underWay.add(what);
    void this.attempt(what, work).finally(() => this.underWay.delete(what));
  }

  /** A failure that repeats is reported once. */
  private async attempt(what: string, work: () => Promise<void>): Promise<void> {
    try {
      await work();
      this.lastFailure.delete(what);
    } catch (error) {
      const message = `The ${what} failed, and is tried again at each check. ${messageOf(error)}`;
      if (this.lastFailure.get(what) !== message) this.listener.failed(message);
      this.lastFailure.set(what, message);
    }
  }
}
