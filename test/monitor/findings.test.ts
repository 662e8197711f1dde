/* eslint-disable @typescript-eslint/no-explicit-any -- the fixtures hold only what is looked at */
import type { Inventory } from '../../src/history/inventory';
import { findCoverage, type Frontier } from '../../src/history/spans-and-gaps';
import { assess } from '../../src/monitor/assess/assess';
import { drawSpans } from '../../src/monitor/draw-spans';
import { metricsText } from '../../src/monitor/metrics';
import { assessServe } from '../../src/monitor/serve-health';
import { formatLsn, segmentName, segmentStart } from '../../src/postgres/lsn';
import { fromIso, toIso } from '../../src/text/moment';

const MINUTE = 60_000;
const SIZE = 2 ** 24;
const SYSTEM = { major: 18, systemId: '7', segmentSize: SIZE };
const LIMITS = {
  every: MINUTE,
  stalledAfter: 5 * MINUTE,
  backupOverdueAfter: 600 * MINUTE,
  remindEvery: 60 * MINUTE,
  heldAfter: 30 * MINUTE,
  unacceptedAfter: 90 * MINUTE,
};

const minute = (count: number) => toIso((Date.UTC(2030, 0) + count * MINUTE) * 1000);
const name = (segment: number) => segmentName(1, segment, SIZE);

describe('coverage', () => {
  /** Segment N ends at minute N, and so does a backup within it. */
  function cover(segments: number[], backups: number[], { frontier = 0, horizon = 0, tail = 0 } = {}) {
    const at = (segment: number, offset: bigint) => formatLsn(segmentStart(segment, SIZE) + offset);
    const inventory: Inventory = {
      system: SYSTEM,
      backups: backups.map((n): any => ({
        timeline: 1,
        startedAt: minute(n),
        stoppedAt: minute(n),
        startLsn: at(n, 40n),
        stopLsn: at(n, 400n),
      })),
      histories: new Map(),
      records: [],
      wal: new Map(segments.map((n) => [name(n), { kind: n === tail ? 'tail' : 'segment', file: name(n), size: 1 }])),
      horizons: new Map([[1, segmentStart(horizon, SIZE)]]),
      local: null,
      scans: new Map(segments.map((n): any => [name(n), { closedAt: null, summary: { maxTime: fromIso(minute(n)) } }])),
      transactions: new Map(),
    };
    const given: Frontier | null = frontier ? { timeline: 1, segment: frontier } : null;
    const { spans, gaps } = findCoverage(inventory, given).next().value as any;
    const back = (iso: string | null) => iso && new Date(iso).getUTCMinutes();
    return {
      spans: spans.map(({ from, to }: any) => [back(from), back(to)]),
      gaps: gaps.map(({ firstMissing, segments: count, to }: any) => [
        parseInt(firstMissing.slice(16), 16),
        count,
        back(to),
      ]),
    };
  }

  test('a hole ends a span, and a later backup begins the next', () => {
    expect(cover([1, 2, 5, 6, 7], [1])).toEqual({ spans: [[1, 2]], gaps: [[3, 2, null]] });
    expect(cover([1, 2, 5, 6, 7], [1, 6])).toEqual({
      spans: [
        [1, 2],
        [6, 7],
      ],
      gaps: [[3, 2, 6]],
    });
  });

  test('a hole is no gap while the server still holds it, nor where expiry made it', () => {
    expect(cover([1, 2, 5], [1], { frontier: 3 }).gaps).toEqual([]);
    expect(cover([1, 2, 5], [1], { frontier: 4 }).gaps).toHaveLength(1);
    expect(cover([1, 6, 7], [1, 6], { horizon: 6 })).toEqual({
      spans: [
        [1, 1],
        [6, 7],
      ],
      gaps: [],
    });
  });

  test('WAL that the server has let go of is missed at the very end too, and a streamed tail does not stand in for it', () => {
    expect(cover([1, 2], [1], { frontier: 3 }).gaps).toEqual([]);
    expect(cover([1, 2], [1], { frontier: 5 }).gaps).toEqual([[3, 2, null]]);
    expect(cover([1, 2, 3], [1], { frontier: 3, tail: 3 }).gaps).toEqual([]);
    expect(cover([1, 2, 3], [1], { frontier: 4, tail: 3 }).gaps).toEqual([[3, 1, null]]);
  });
});

describe('findings', () => {
  const backlog = { files: 0, bytes: 0, since: null, freeBytes: 1e9, lastError: null };
  const primary = { state: 'primary', systemId: '7', startedAt: minute(0), fault: null, backlog, backupSince: null };
  const sound = {
    system: { id: '7' },
    backups: [{ id: 'b', stoppedAt: minute(1) }],
    damaged: [],
    drills: [],
    gaps: [],
    timelines: [],
    liveTimeline: 1,
    recoverableUntil: minute(2),
  };

  function found(server: object, archive: object = {}, more: object = {}) {
    const observed: any = {
      at: Date.parse(minute(100)),
      server: 'state' in server ? server : { ...primary, ...server },
      archive: { ...sound, ...archive },
      streaming: [],
      mirror: null,
      ...more,
    };
    const { findings, seen } = assess(observed, LIMITS);
    return { findings, seen, kinds: findings.map(({ kind }) => kind) };
  }

  test('a stall is judged by the wait, and says when the disk will be full', () => {
    const waiting = (since: number) => ({ backlog: { ...backlog, files: 6, bytes: 1e8, since: minute(since) } });
    expect(found(waiting(96)).kinds).toEqual([]);
    const [stall] = found(waiting(90)).findings;
    expect(stall.message).toMatch(/reported no error.*6 WAL files \(100 MB\).*1.0 GB free.* full in 100 min/s);
    expect(stall.grace).toBe(0);
    expect(found({ ...waiting(90), startedAt: minute(99) }).findings[0].grace).toBe(LIMITS.stalledAfter);
  });

  const recovering = (standing: string, since: number) =>
    found(
      { state: 'recovering' },
      { recoverableUntil: null },
      { recovery: { unfinished: { standing, since: Date.parse(minute(since)) } } },
    );

  test('a recovery in progress raises nothing, and ends nothing', () => {
    const { findings, seen } = recovering('working', 1);
    expect(findings).toMatchObject([{ severity: 'warning' }]);
    expect(seen).not.toContain('continuity');
    expect(seen).not.toContain('recovery');
  });

  test("a recovery's trouble has not ended while the database is down", () => {
    expect(found({ state: 'unreachable', problem: 'p' }, {}, { recovery: {} }).seen).not.toContain('recovery');
    expect(found({}, {}, { recovery: {} }).seen).toContain('recovery');
  });

  test('a held recovery and old data become problems only with time', () => {
    expect(recovering('held', 71).findings).toMatchObject([{ kind: 'recovery-unfinished', severity: 'warning' }]);
    expect(recovering('held', 70).findings).toMatchObject([{ kind: 'recovery-held', severity: 'problem' }]);
    const kept = (since: number) =>
      found({}, {}, { recovery: { kept: { folders: ['/aside'], since: Date.parse(minute(since)) } } }).findings;
    expect([...kept(11), ...kept(10)].map(({ severity }) => severity)).toEqual(['warning', 'problem']);
  });

  test('only a gap that cuts off the present is a problem', () => {
    const gap = { timeline: 1, firstMissing: name(3), segments: 1, from: minute(2), to: null, open: true };
    expect(found({}, { gaps: [gap] }).kinds).toEqual(['archive-gap']);
    expect(found({}, { gaps: [{ ...gap, open: false }] }).kinds).toEqual([]);
  });

  test('a monitor that has checked once is missed, whether or not serve runs', () => {
    const kinds = (serving: boolean, checked: number | null) =>
      assessServe(
        { serving, checkedAt: checked && Date.parse(minute(checked)), temporal: null },
        Date.parse(minute(100)),
        LIMITS,
      ).map(({ kind, severity }) => `${severity} ${kind}`);
    expect(kinds(true, 93)).toEqual([]);
    expect([kinds(false, null), kinds(false, 93)]).toEqual([['warning not-serving'], ['warning not-serving']]);
    expect([kinds(true, 92), kinds(false, 92)]).toEqual([['problem monitor-stopped'], ['problem monitor-stopped']]);
  });

  test('a timeline that no backup leads to is a problem, unless its history file is still waiting', () => {
    const unlinked = { liveTimeline: 2, recoverableUntil: null };
    expect(found({}, unlinked).kinds).toEqual(['no-usable-backup']);
    expect(found({ backlog: { ...backlog, files: 1, since: minute(100) } }, unlinked).kinds).toEqual([]);
  });

  test('a long backup that still stores parts does not hang', () => {
    expect(found({ backupSince: minute(10) }, { backupMovedAt: Date.parse(minute(50)) }).kinds).toEqual([]);
    expect(found({ backupSince: minute(10) }, { backupMovedAt: Date.parse(minute(30)) }).kinds).toEqual([
      'backup-hung',
    ]);
  });

  test('another database system, damage, failed checks, the mirror and streaming are problems', () => {
    const failed = { at: minute(5), ok: false, findings: ['It broke.'] };
    const archive = { damaged: [{ id: 'a', problem: 'p' }], drills: [failed], lastVerify: failed };
    const more = { mirror: 'It is behind.', streaming: [{ kind: 'streaming-stopped', message: 'm', hint: 'h' }] };
    const { kinds } = found({ systemId: '8' }, archive, more);
    expect(kinds.sort().join(' ')).toBe(
      'backup-damaged drill-failed mirror-behind streaming-stopped system-unknown verify-failed',
    );
    expect(found({}, { drills: [failed, { ...failed, ok: true }] }).kinds).toEqual([]);
  });
});

test('each timeline is drawn on one scale, and the shortest gap can be seen', () => {
  const span = (timeline: number, from: number, to: number) => ({ timeline, from: minute(from), to: minute(to) });
  const picture: any = {
    observedAt: minute(20),
    liveTimeline: 2,
    spans: [span(1, 0, 4), span(1, 4.5, 10), span(2, 12, 20)],
    gaps: [{ ...span(1, 4, 4.5), firstMissing: name(3), segments: 1 }],
    timelines: [{ timeline: 2, parent: 1, forkedAt: null }],
    backups: [{ stoppedAt: minute(0) }, { stoppedAt: minute(15) }],
  };
  expect(drawSpans(picture, 20).filter((line) => /^(Timeline| {2}\|)/.test(line))).toEqual([
    'Timeline 1',
    '  |B====x=====.........|',
    'Timeline 2 (live), from timeline 1',
    '  |............===B====|',
  ]);
});

test('metrics name each family once, escape labels, and leave out what is not known', () => {
  const blank = {
    observedAt: minute(1),
    findings: [],
    server: null,
    backlog: null,
    spans: [],
    gaps: [],
    backups: [],
    wal: {},
    lastBackup: null,
    lastDrill: null,
  };
  const problem = { kind: 'backup-damaged', severity: 'problem' };
  const lines = metricsText([
    { ...blank, cluster: 'a', healthy: true, system: {}, lastDrill: { at: minute(0), ok: true, recoveryMs: 1500 } },
    { ...blank, cluster: 'b"\n', healthy: false, system: null, findings: [problem, problem] },
  ] as any).split('\n');
  const family = (metric: string) => lines.filter((line) => line.includes(metric) && !line.startsWith('# HELP'));
  expect(family('pgtide_healthy')).toEqual([
    '# TYPE pgtide_healthy gauge',
    'pgtide_healthy{cluster="a"} 1',
    'pgtide_healthy{cluster="b\\"\\n"} 0',
  ]);
  expect(family('pgtide_findings')[1]).toMatch(/kind="backup-damaged",severity="problem"} 2$/);
  expect(family('pgtide_backups{')).toEqual(['pgtide_backups{cluster="a"} 0']);
  expect(lines).toContain('pgtide_last_drill_recovery_seconds{cluster="a"} 1.5');
  expect(family('pgtide_last_backup')).toEqual([]);
});
