import type { ChangeList } from '../changes/list';
import { metricsText } from '../monitor/metrics';
import type { Status } from '../monitor/serve-health';
import { fromIso, type Moment, now, toIso } from '../text/moment';
import { Cached } from './cached';
import type { ChangeLog, ClusterData, PageData, RunInfo } from './types';

export interface PageSources extends Pick<PageData, 'host' | 'config' | 'remote'> {
  clusters: string[];
  status: (cluster: string) => Promise<Status>;
  changes: (cluster: string, since: string) => Promise<ChangeList>;
  runs: () => Promise<RunInfo[]>;
}

const FRESH_MS = { status: 20_000, changes: 30_000, runs: 5000 };
const TIMEOUT_MS = { page: 1500, metrics: 8000 };
const DAY: Moment = 86_400e6;
/** A commit reaches the WAL a little after the time that it carries. */
const OVERLAP: Moment = 300e6;
/** An older status is no evidence of health. */
const STATUS_HOLDS: Moment = 600e6;

export function isCurrent(status: Status, at: Moment): boolean {
  return at - fromIso(status.observedAt) < STATUS_HOLDS;
}

/** What is known of one cluster. */
class ClusterCache {
  readonly status: Cached<Status>;
  private readonly changes = new Cached((previous: ChangeLog | null) => this.readChanges(previous), FRESH_MS.changes);
  private wanted = { depth: DAY, liveTimeline: null as number | null };

  constructor(
    readonly name: string,
    private readonly sources: PageSources,
  ) {
    this.status = new Cached(() => sources.status(name), FRESH_MS.status);
  }

  /** The search for changes covers a day, or a week for any longer range. Nothing waits for it. */
  async look(range: Moment): Promise<ClusterData> {
    const status = await this.status.get(TIMEOUT_MS.page);
    if (!status.value?.lastBackup) {
      return { name: this.name, status, changes: { value: null, error: null, pending: false } };
    }
    this.wanted = { depth: range > DAY ? 7 * DAY : DAY, liveTimeline: status.value.liveTimeline };
    const known = await this.changes.get(0);
    if (known.value && !this.suffices(known.value)) this.changes.expire();
    const changes = await this.changes.get(0);
    // A recovery changes which transactions are abandoned, and so their commands.
    if (changes.value?.liveTimeline !== this.wanted.liveTimeline) changes.value = null;
    return { name: this.name, status, changes };
  }

  private suffices({ since, liveTimeline }: ChangeLog): boolean {
    return liveTimeline === this.wanted.liveTimeline && fromIso(since) <= now() - this.wanted.depth;
  }

  /** Goes on from an earlier search, if that one saw everything. */
  private async readChanges(previous: ChangeLog | null): Promise<ChangeLog> {
    const { depth, liveTimeline } = this.wanted;
    const until = now();
    const base = previous?.incomplete.length === 0 && this.suffices(previous) ? previous : null;
    const goesOn = base && fromIso(base.until) - OVERLAP > until - depth;
    const since = toIso(goesOn ? Math.max(fromIso(base.since), until - 7 * DAY) : until - depth);
    const from = goesOn ? toIso(fromIso(base.until) - OVERLAP) : since;
    const { changes, incomplete } = await this.sources.changes(this.name, from);
    const earlier = base?.changes.filter(({ time, lastTime }) => time >= since && lastTime < from) ?? [];
    return { since, until: toIso(until), liveTimeline, changes: [...earlier, ...changes], incomplete };
  }
}

/** Stands between visitors and the sources: however often they reload, each source has one question at a time. */
export class PageCache {
  private readonly clusters: ClusterCache[];
  private readonly runs: Cached<RunInfo[]>;

  constructor(private readonly sources: PageSources) {
    this.clusters = sources.clusters.map((name) => new ClusterCache(name, sources));
    this.runs = new Cached(sources.runs, FRESH_MS.runs);
  }

  async read(range: Moment): Promise<PageData> {
    const [clusters, runs] = await Promise.all([
      Promise.all(this.clusters.map((cluster) => cluster.look(range))),
      this.runs.get(TIMEOUT_MS.page / 5),
    ]);
    const { host, config, remote } = this.sources;
    return { host, config, remote, now: toIso(now()), clusters, runs };
  }

  async metrics(): Promise<string> {
    const answers = await Promise.all(this.clusters.map(({ status }) => status.get(TIMEOUT_MS.metrics)));
    const statuses = answers.map(({ value }) => (value && isCurrent(value, now()) ? value : null));
    return [
      '# HELP pgtide_status_up 1 if the cluster was looked at. With 0, its other metrics are left out.',
      '# TYPE pgtide_status_up gauge',
      ...this.clusters.map(({ name }, index) => `pgtide_status_up{cluster="${name}"} ${statuses[index] ? 1 : 0}`),
      metricsText(statuses.filter((status) => status !== null)),
    ].join('\n');
  }
}
