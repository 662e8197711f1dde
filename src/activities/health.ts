import type { Host } from './host';

export type HealthActivities = Record<never, never>;

export function healthActivities(host: Host): HealthActivities {
  void host;
  return {};
}
