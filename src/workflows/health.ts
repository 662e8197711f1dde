export { archiveMonitor } from './monitor';
export { scheduledJob } from './scheduled';
