import { hostLabel } from '../config/fleet';
import type { Config } from '../config/types';
import { isPgtideError, messageOf } from '../errors';
import { type Channel, channelsOf, deliver, type Notice } from '../notify';
import type { Host } from './host';
import { runStep } from './step';

export interface NotifyActivities {
  /** Never fails: it gives a sentence for each channel that could not be reached. */
  notify: (notice: Omit<Notice, 'host'>) => Promise<string[]>;
}

const TRIES = 2;

async function send(config: Config, channel: Channel, notice: Notice): Promise<string[]> {
  for (let tries = 1; ; tries++) {
    try {
      await deliver(config, channel, notice);
      return [];
    } catch (error) {
      if (tries === TRIES || !isPgtideError(error, 'unavailable'))
        return [`The ${channel} was not sent. ${messageOf(error)}`];
    }
  }
}

export function notifyActivities(host: Host): NotifyActivities {
  return {
    notify: (given) =>
      runStep(host, async () => {
        const { config } = host;
        const notice = { ...given, host: hostLabel(config) };
        const { cluster, kind } = notice;
        host.log(notice.severity === 'problem' ? 'error' : 'info', notice.subject, { cluster, kind });
        const failures = (await Promise.all(channelsOf(config).map((channel) => send(config, channel, notice)))).flat();
        for (const failure of failures) host.log('warn', failure, { cluster });
        return failures;
      }),
  };
}
