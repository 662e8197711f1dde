export { channelsOf, deliver } from './deliver';
export { PartlyDelivered, sendEmail } from './email';
export { pingHeartbeat, sendWebhook } from './http';
export type { Channel, Notice } from './notice';
