import { type Browser, chromium } from 'playwright-core';
import type { ListedChange } from '../../src/changes/types';
import type { ChangeKind } from '../../src/changes/types';
import type { Status } from '../../src/monitor/serve-health';
import { PageCache, type PageSources } from '../../src/page/page-cache';
import { startPageServer } from '../../src/page/server';
import { toIso } from '../../src/text/moment';
import { toolPath } from '../support/tools';

export function startBrowser(): Promise<Browser> {
  const args = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];
  return chromium.launch({ executablePath: toolPath('chromium')!, args });
}

const START = Math.floor(Date.now() / 1000) * 1e6;

export const hoursAgo = (hours: number) => toIso(START - Math.round(hours * 3600e6));

export function backupAt(hours: number, timeline = 1, full = true): Status['backups'][number] {
  return {
    id: `${hoursAgo(hours).slice(0, 19).replace(/[-:]/g, '')}Z`,
    kind: full ? 'full' : 'incremental',
    label: null,
    parent: null,
    needs: [],
    source: 'primary',
    startedAt: hoursAgo(hours + 0.1),
    stoppedAt: hoursAgo(hours),
    timeline,
    startLsn: '0/2000028',
    stopLsn: '0/2000100',
    files: 1400,
    databaseBytes: 84.2e9,
    storedBytes: full ? 19.6e9 : 0.8e9,
    warnings: [],
    pinned: false,
  };
}

export function changeAt(hours: number, xid: number, kind: ChangeKind, name: string, more = {}): ListedChange {
  const rows = kind === 'table-dropped' ? 1_204_311 : (xid * 37) % 9000;
  const table = { schema: 'public', name, kind, file: 1, parents: [], rows, tableRows: 1_204_311, tableBytes: 412e6 };
  return {
    xid,
    time: hoursAgo(hours),
    lsn: `3/${xid}`,
    database: 'shop',
    databaseOid: 5,
    kind,
    transactions: 1,
    lastTime: hoursAgo(hours),
    xids: [[xid, xid]],
    shape: '',
    objects: [],
    largeObjects: 0,
    routine: false,
    isUndo: false,
    undoneBy: null,
    droppedSchemas: [],
    tables: [table],
    rows,
    bytes: null,
    caveats: [],
    timeline: 2,
    abandoned: false,
    ...more,
  };
}

export function statusOf(values: Partial<Status> = {}): Status {
  const { backups = [], drills = [], spans = [] } = values;
  return {
    cluster: 'main',
    observedAt: hoursAgo(0),
    healthy: true,
    findings: [],
    jobs: [],
    service: null,
    server: 'primary',
    backlog: null,
    repository: '/mnt/backups',
    system: { id: '7400000000000000001', major: 18 },
    liveTimeline: spans.at(-1)?.timeline ?? null,
    recoverableUntil: spans.at(-1)?.to ?? null,
    spans,
    gaps: [],
    timelines: [],
    backups,
    recoveries: [],
    marks: [],
    drills,
    lastBackup: backups.at(-1) ?? null,
    lastDrill: drills.at(-1) ?? null,
    lastVerify: null,
    wal: { segments: 0, storedBytes: backups.length * 2e9 },
    ...values,
  };
}

/** Nightly backups for `days`; a gap 110 to 98 hours ago; a recovery 50 hours ago, to 62 hours ago. */
export function history(days: number, values: Partial<Status> = {}): Status {
  const nights = Array.from({ length: days }, (_, index) => days - 1 - index);
  const drill = (night: number) => {
    const at = hoursAgo(night * 24 + 8);
    return { at, ok: night !== 71, findings: [], notes: [], target: at, backup: null, recoveryMs: 252_000 };
  };
  const oldest = hoursAgo(nights[0] * 24 + 2);
  return statusOf({
    backups: nights
      .map((night) => backupAt(night * 24 + 2, night < 2 ? 2 : 1, night % 7 === 4))
      .filter(({ stoppedAt }) => stoppedAt !== hoursAgo(50)),
    spans: [
      { timeline: 1, from: oldest, to: hoursAgo(110) },
      { timeline: 1, from: hoursAgo(98), to: hoursAgo(50) },
      { timeline: 2, from: hoursAgo(50), to: hoursAgo(0.01) },
    ],
    gaps: [
      { timeline: 1, firstMissing: '000000010000000200000017', segments: 3, from: hoursAgo(110), to: hoursAgo(98) },
    ],
    timelines: [
      { timeline: 1, parent: null, forkLsn: null, forkedAt: null, liveSince: oldest },
      { timeline: 2, parent: 1, forkLsn: '3/0', forkedAt: hoursAgo(62), liveSince: hoursAgo(50) },
    ],
    recoveries: [
      { recovery: 'r1', kind: 'recovery', at: hoursAgo(50), timeline: 2, abandons: 1, reason: 'bad import' },
    ],
    marks: [{ name: 'release-42', time: hoursAgo(19), lsn: '3/A0000028', timeline: 2 }],
    drills: nights.filter((night) => night % 7 === 1).map(drill),
    lastVerify: { at: hoursAgo(45), ok: true, findings: [], notes: [], durationMs: 1, repositories: [] },
    ...values,
  });
}

export function sourcesOf(
  statuses: Status[],
  changes: ListedChange[] = [],
  more: Partial<PageSources> = {},
): PageSources {
  return {
    host: 'db1',
    config: null,
    clusters: statuses.map(({ cluster }) => cluster),
    status: async (name) => statuses.find(({ cluster }) => cluster === name)!,
    changes: async (_, since) => ({
      changes: changes.filter(({ time }) => time >= since),
      incomplete: [],
      likeliest: null,
      incident: null,
    }),
    runs: async () => [],
    ...more,
  };
}

export function servePage(sources: PageSources, token?: string, port = 0) {
  return startPageServer({ host: '127.0.0.1', port, token }, new PageCache(sources), (error) => console.error(error));
}
