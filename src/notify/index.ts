export { deliver } from './deliver';
export { pingHeartbeat } from './http';
export { channelsOf, newLetterId } from './letters';
export type { Channel, Notice } from './notice';
export { Outbox } from './outbox';
export type { Posting } from './queue';
