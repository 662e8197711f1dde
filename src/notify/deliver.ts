import type { Config } from '../config/types';
import { PgtideError } from '../errors';
import { sendEmail } from './email';
import { sendWebhook } from './http';
import type { Channel, Notice } from './notice';

type Channels = Pick<Config, Channel>;

export function channelsOf(config: Channels): Channel[] {
  return (['email', 'webhook'] as const).filter((channel) => config[channel] !== undefined);
}

/** One attempt on one channel, so that a retry of one does not repeat the other. */
export async function deliver(config: Channels, channel: Channel, notice: Notice): Promise<void> {
  if (channel === 'email' && config.email) return sendEmail(config.email, notice);
  if (channel === 'webhook' && config.webhook) return sendWebhook(config.webhook, notice);
  throw new PgtideError('config', `No ${channel} is configured.`, `Add the key ${channel} to the configuration.`);
}
