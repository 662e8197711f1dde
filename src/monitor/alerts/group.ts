// Of a Patroni group's members, each tells of its own server. Only the speaker tells of what they have in common.
import type { GroupView } from '../../group/attendance';
import type { Assessment } from '../finding';
import type { Alert, AlertState } from './rules';

type Alerts = AlertState['alerts'];

function isCommon({ source, kind }: Pick<Alert, 'source' | 'kind'>, sharesTemporal: boolean): boolean {
  const isStored = source === 'repository' || source === 'continuity' || kind === 'repository-unreachable';
  return isStored || (source === 'temporal' && sharesTemporal);
}

function only(alerts: Alerts, isWanted: (alert: Alert) => boolean): Alerts {
  return Object.fromEntries(Object.entries(alerts).filter(([, alert]) => isWanted(alert)));
}

/** What the speaker leaves for the next one. Pure. */
export function commonAlerts({ alerts }: AlertState, sharesTemporal: boolean): Alerts {
  return only(alerts, (alert) => isCommon(alert, sharesTemporal));
}

/** Takes over what another speaker has told. For any but the speaker, the common problems then neither begin nor end. Pure. */
export function asMember(
  state: AlertState,
  { findings, seen }: Assessment,
  { speaks, handedOver }: Pick<GroupView, 'speaks' | 'handedOver'>,
  sharesTemporal: boolean,
): { before: AlertState; assessment: Assessment; silent: Alerts } {
  const own = only(state.alerts, (alert) => !isCommon(alert, sharesTemporal));
  const common = (handedOver as Alerts | null) ?? commonAlerts(state, sharesTemporal);
  if (speaks) return { before: { alerts: { ...own, ...common } }, assessment: { findings, seen }, silent: {} };
  const ownFindings = findings.filter((finding) => !isCommon(finding, sharesTemporal));
  return { before: { alerts: own }, assessment: { findings: ownFindings, seen }, silent: common };
}
