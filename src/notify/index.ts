export { channelsOf, deliver } from './deliver';
export { sendEmail } from './email';
export { pingHeartbeat, sendWebhook } from './http';
export type { Channel, Notice } from './notice';
