import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { needListed } from '../../src/history/inventory';
import { loadArchive } from '../../src/history/load';
import { findCoverage } from '../../src/history/spans-and-gaps';
import { saveSummary } from '../../src/history/summaries';
import { FullFolders } from '../../src/monitor/observe/full-folders';
import { formatLsn, segmentName, segmentStart } from '../../src/postgres/lsn';
import { raiseHorizons } from '../../src/repository/records/horizons';
import { Store } from '../../src/repository/store';
import { walKey } from '../../src/repository/wal';
import { findRecord } from '../../src/restore/plan/search';
import { UNWATCHED } from '../../src/system/job-control';
import { Random } from '../chaos/random';
import { newStore, pool } from '../support/backup-files';

// Sixteen segments to a folder.
const SYSTEM = { major: 18, systemId: '7', segmentSize: 2 ** 28 };
const SEGMENTS = 60 * 16;
const name = (segment: number) => segmentName(1, segment, SYSTEM.segmentSize);

let store: Store;
let listed: string[];

const pathOf = (segment: number) => join(store.storage.place, store.path(walKey(name(segment))));

beforeEach(async () => {
  const { storage } = await newStore();
  store = new Store(storage, null, SYSTEM);
  for (let segment = 0; segment < SEGMENTS; segment++) {
    mkdirSync(dirname(pathOf(segment)), { recursive: true });
    writeFileSync(pathOf(segment), 'wal');
  }
  listed = [];
  const list = storage.list.bind(storage);
  storage.list = (prefix) => (/\/wal\/0/.test(prefix) && listed.push(prefix), list(prefix));
});

async function open(backupsAt: number[] = []) {
  const { reader } = await loadArchive({ cluster: {}, pool, job: UNWATCHED } as never, store);
  reader.inventory.backups = backupsAt.map((segment, index) => {
    const [lsn, at] = [formatLsn(segmentStart(segment, SYSTEM.segmentSize) + 40n), `2026-01-0${index + 1}T00:00:00Z`];
    return { timeline: 1, source: 'primary', startLsn: lsn, stopLsn: lsn, startedAt: at, stoppedAt: at } as never;
  });
  return reader;
}

async function summarise(segment: number, mark?: string) {
  const lsn = segmentStart(segment, SYSTEM.segmentSize);
  const events = mark ? [{ kind: 'mark', name: mark, time: 1, lsn, end: lsn }] : [];
  const summary = { first: null, last: null, ending: 'full', transactions: null, minTime: 1, maxTime: 1, events };
  await saveSummary(store, name(segment), {
    hash: '',
    closedAt: null,
    orphaned: false,
    follows: null,
    summary,
  } as never);
}

test('a search lists the archive no further back than its match', async () => {
  for (let segment = SEGMENTS - 200; segment < SEGMENTS; segment++)
    await summarise(segment, segment === SEGMENTS - 130 ? 'wanted' : undefined);
  const reader = await open();
  const { record } = await reader.run(findRecord(reader.inventory, [1], { kind: 'name', name: 'wanted' }));
  expect(record.lsn).toBe(segmentStart(SEGMENTS - 130, SYSTEM.segmentSize));
  expect(listed.length).toBeLessThan(20);
});

test('full folders give the same spans and gaps as their listing would, unlisted', async () => {
  const random = new Random(16);
  const holes = Array.from({ length: 4 }, () => random.below(SEGMENTS));
  for (const segment of [...holes, ...Array.from({ length: 16 }, (_, at) => 30 * 16 + at)])
    rmSync(pathOf(segment), { force: true });
  for (let segment = 0; segment < SEGMENTS; segment++)
    if (segment % 16 === 15 || holes.includes(segment + 1)) await summarise(segment);
  const backupsAt = [100, 300, 500, 700];
  const whole = await open(backupsAt);
  await whole.run(needListed(whole.inventory, 0, Infinity));
  const expected = await whole.run(findCoverage(whole.inventory));
  expect(expected.gaps.length).toBeGreaterThan(1);

  const full = await FullFolders.open(store);
  await full.look(store, false);
  listed = [];
  const reader = await open(backupsAt);
  for (const folder of full.tallies.keys()) reader.inventory.unlisted!.full.add(folder);
  expect(await reader.run(findCoverage(reader.inventory))).toEqual(expected);
  expect(listed.length).toBeLessThan(25);
});

test('a full folder is listed again in its turn, or once expiry has reached it', async () => {
  const file = join(store.storage.place, 'full-folders.json');
  const look = async (eagerly: boolean) => (await (await FullFolders.open(store, file)).look(store, eagerly)).wal;
  for (let round = 0; round < 4; round++)
    expect(await look(false)).toEqual({ segments: SEGMENTS, storedBytes: SEGMENTS * 3 });
  expect(listed).toHaveLength(60);
  for (const segment of [0, 1, 500]) rmSync(pathOf(segment));
  await raiseHorizons(store, new Map([[1, segmentStart(2, SYSTEM.segmentSize)]]));
  expect((await look(false)).segments).toBe(SEGMENTS - 2);
  expect(listed).toHaveLength(61);
  for (let round = 0; round < 3; round++) await look(true);
  expect((await look(true)).segments).toBe(SEGMENTS - 3);
});
