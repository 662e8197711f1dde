import type { Status } from '../monitor/serve-health';
import { fromIso, type Moment } from '../text/moment';
import { type Choice, choose } from './choice';
import { archiveEvents, changeEvents, type Event } from './events';
import type { ClusterData, PageData } from './types';
import { linkTo, RANGES, type View } from './view';

/** One cluster, as one visitor sees it. */
export interface ClusterView {
  status: Status;
  log: ClusterData['changes'];
  view: View;
  from: Moment;
  now: Moment;
  /** Those within the range, oldest first. */
  events: Event[];
  changes: Event[];
  choice: Choice | null;
  /** What leads a command to this cluster. */
  flags: string[];
  isRemote: boolean;
}

export function clusterViewOf(data: PageData, cluster: ClusterData, view: View): ClusterView | null {
  const { name, status, changes: log } = cluster;
  if (!status.value) return null;
  const now = fromIso(data.now);
  const from = now - RANGES[view.range].length;
  const events = archiveEvents(status.value);
  const changes = changeEvents(log.value?.changes ?? []);
  return {
    status: status.value,
    log,
    view,
    from,
    now,
    events: events.filter(({ at }) => at >= from),
    changes: changes.filter(({ at }) => at >= from),
    choice: choose(view, status.value, [...events, ...changes], now),
    flags: ['--cluster', name, ...(data.config === null ? [] : ['--config', data.config])],
    isRemote: data.remote?.includes(name) ?? false,
  };
}

export function linkToChoice({ view, status }: ClusterView, chosen: Pick<View, 'time' | 'event'>): string {
  return linkTo({ range: view.range, cluster: status.cluster, ...chosen });
}

export function isChosen({ view, status }: ClusterView, { id }: Event): boolean {
  return view.cluster === status.cluster && view.event === id;
}
