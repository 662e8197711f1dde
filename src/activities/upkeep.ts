import type { Host } from './host';

export type UpkeepActivities = Record<never, never>;

export function upkeepActivities(host: Host): UpkeepActivities {
  void host;
  return {};
}
