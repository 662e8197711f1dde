import type { Host } from './host';

export type AccidentActivities = Record<never, never>;

export function accidentActivities(host: Host): AccidentActivities {
  void host;
  return {};
}
