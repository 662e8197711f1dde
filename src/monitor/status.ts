import type { BackupList } from '../backup/list';
import type { Context } from '../cluster/context';
import type { Span } from '../history/spans-and-gaps';
import type { DrillReport, VerifyReport } from '../repository/records/reports';
import type { TimelineRecord } from '../repository/records/timelines';
import { toIso } from '../text/moment';
import { assess } from './assess/assess';
import { type Finding, findingOf } from './finding';
import type { ArchiveView } from './observe/archive';
import type { MarkInfo } from './observe/marks';
import { observe } from './observe/observe';
import type { Backlog, ServerView } from './observe/server';
import type { TimelineInfo } from './observe/timelines';

/** A cluster's health, and what can be recovered. Times are ISO 8601, and lists run from oldest to newest. */
export interface ClusterStatus {
  cluster: string;
  observedAt: string;
  /** No finding is a problem. */
  healthy: boolean;
  findings: Finding[];
  /** Null where only a repository was given. */
  server: ServerView['state'] | null;
  /** Only on a member of a Patroni group, while its Patroni answers. */
  group?: {
    scope: string;
    self: string;
    leader: string | null;
    paused: boolean;
    members: { name: string; state: string }[];
  };
  backlog: Backlog | null;
  repository: string;
  /** Null if the repository could not be read. All that follows is then empty. */
  system: BackupList['system'] | null;
  liveTimeline: number | null;
  /** The latest moment of the live timeline that the repository can give back. */
  recoverableUntil: string | null;
  spans: Span[];
  gaps: ArchiveView['gaps'];
  timelines: TimelineInfo[];
  backups: BackupList['backups'];
  recoveries: TimelineRecord[];
  marks: MarkInfo[];
  drills: DrillReport[];
  lastBackup: BackupList['backups'][number] | null;
  lastDrill: DrillReport | null;
  lastVerify: VerifyReport | null;
  wal: { segments: number; storedBytes: number };
}

/** Needs neither Temporal nor PostgreSQL. What cannot be reached is a finding, not an error. */
export async function readStatus(context: Context, input: { system?: string } | null): Promise<ClusterStatus> {
  const { cluster } = context;
  const seen = await observe(context, input?.system, true);
  const findings = assess(seen, cluster.monitor).findings.map(findingOf);
  for (const message of cluster.warnings ?? []) {
    const title = 'The configuration may not say what was meant';
    const hint = 'Change it in the configuration file.';
    findings.push({ kind: 'configuration-doubtful', severity: 'warning', title, message, hint });
  }
  const archive = 'problem' in seen.archive ? null : seen.archive;
  const group = seen.group?.seen ?? undefined;
  return {
    cluster: cluster.name,
    observedAt: toIso(seen.at * 1000),
    healthy: findings.every(({ severity }) => severity !== 'problem'),
    findings,
    server: seen.server?.state ?? null,
    group: group && {
      scope: group.scope,
      self: group.self,
      leader: group.leader,
      paused: !!group.config.pause,
      members: group.names.map((name) => ({
        name,
        state: group.listed.find((one) => one.name === name)?.state ?? 'away',
      })),
    },
    backlog: seen.server && 'backlog' in seen.server ? seen.server.backlog : null,
    repository: cluster.repository.place,
    system: archive?.system ?? null,
    liveTimeline: archive?.liveTimeline ?? null,
    recoverableUntil: archive?.recoverableUntil ?? null,
    spans: archive?.spans ?? [],
    gaps: archive?.gaps ?? [],
    timelines: archive?.timelines ?? [],
    backups: archive?.backups ?? [],
    recoveries: archive?.recoveries ?? [],
    marks: archive?.marks ?? [],
    drills: archive?.drills ?? [],
    lastBackup: archive?.backups.at(-1) ?? null,
    lastDrill: archive?.drills.at(-1) ?? null,
    lastVerify: archive?.lastVerify ?? null,
    wal: archive?.wal ?? { segments: 0, storedBytes: 0 },
  };
}
