import { setTimeout as delay } from 'node:timers/promises';
import { type BackupList, infoOf } from '../../backup/list';
import { type Context, homeOf, ownFolder } from '../../cluster/context';
import { type Inventory, needFolders, needScans } from '../../history/inventory';
import { type Archive, loadArchive, loadHistories } from '../../history/load';
import { withVerdicts } from '../../history/prove-backup';
import { type Coverage, findCoverage, type Frontier, type Gap } from '../../history/spans-and-gaps';
import { readSummary, summarisedNames } from '../../history/summaries';
import { WalReader } from '../../history/wal-reader';
import { backupFolder, type BackupListing, listBackups } from '../../repository/backups';
import { type AskEarly, inOneLook } from '../../repository/one-look';
import { acknowledgedGaps } from '../../repository/records/acknowledged-gaps';
import { listPins } from '../../repository/records/pins';
import {
  type DrillReport,
  lastVerify,
  listDrills,
  listReports,
  type VerifyReport,
} from '../../repository/records/reports';
import { listTimelineRecords } from '../../repository/records/timelines';
import { listVerdicts, touchVerdicts } from '../../repository/records/verdicts';
import type { Store } from '../../repository/store';
import { listWal, wholeSegments } from '../../repository/wal';
import type { Moment } from '../../text/moment';
import { excuseGaps, restateGaps } from '../../verify/gaps';
import { FULL_LOOK_EVERY_MS } from '../timeouts';
import { FullFolders, type WalLook } from './full-folders';
import { IdleView } from './idle';
import { findMarks, type MarkInfo } from './marks';
import type { RunningServer } from './server';
import { findTimelines, type TimelineInfo } from './timelines';

export interface ArchiveView
  extends Omit<Coverage, 'gaps'>, Pick<BackupList, 'system' | 'backups' | 'damaged' | 'recoveries'> {
  gaps: (Gap & { acknowledged: boolean })[];
  timelines: TimelineInfo[];
  marks: MarkInfo[];
  /** Oldest first. */
  drills: DrillReport[];
  lastVerify: VerifyReport | null;
  wal: { segments: number; storedBytes: number };
  /** When a backup that is not complete last stored something, in milliseconds. */
  backupMovedAt: number | null;
}

const MOST_DRILLS = 50;
const SUMMARIES_EARLY = 64;
const SUMMARIES_AT_ONCE = 512;
const SUMMARY_FOLDERS_AT_ONCE = 16;
/** `wal-push` stores a backlog out of order, so a gap may show for a few seconds. */
const GAP_FILLS_WITHIN_MS = 4000;

interface Survey {
  stamp: string;
  /** When the oldest of its scans may have been read. */
  madeAt: number;
  archive: Archive;
  folders: string[];
  facts: Coverage & Pick<ArchiveView, 'timelines' | 'wal'>;
  isSummarised: boolean;
}

/** What stays from one look at a database system to the next. */
interface Memory {
  store: Store;
  full: FullFolders;
  /** When each timeline forked. */
  forks: Map<number, Moment>;
  survey?: Survey;
  idle: IdleView<ArchiveView>;
}

interface Look {
  store: Store;
  askEarly: AskEarly;
  kept: Memory;
}

let memory: Memory | undefined;

async function memoryFor({ cluster }: Context, store: Store, server: RunningServer | null): Promise<Memory> {
  const isSame = memory?.store.key === store.key && memory.store.system.systemId === store.system.systemId;
  if (memory && isSame) return memory;
  // Only a server that has just answered shows that its disk does.
  const file = server ? ownFolder(homeOf(cluster), 'full-folders.json') : undefined;
  return (memory = { store, full: await FullFolders.open(store, file), forks: new Map(), idle: new IdleView() });
}

/** Gives a new inventory what was read of whole segments for the one before it. */
function carryOver(last: Inventory, next: Inventory): void {
  const isSame = (name: string): boolean => [last, next].every(({ wal }) => wal.get(name)?.kind === 'segment');
  for (const [name, scan] of last.scans) {
    if (scan && isSame(name) && !('orphaned' in scan && scan.orphaned)) next.scans.set(name, scan);
  }
  for (const [name, list] of last.transactions) if (isSame(name)) next.transactions.set(name, list);
}

async function lastStored(store: Store, ids: string[]): Promise<number | null> {
  const objects = (await Promise.all(ids.map((id) => store.list(backupFolder(id))))).flat();
  return objects.reduce((latest, { modifiedAt }) => Math.max(latest, modifiedAt), 0) || null;
}

/** Changes whenever anything does that coverage is made from. */
async function stampOf(
  store: Store,
  { complete, damaged, unfinished }: BackupListing,
  look: WalLook,
  frontier: Frontier | null,
): Promise<string> {
  const records = await Promise.all(
    ['wal/history/', 'timelines/', 'verdicts/', 'horizon/'].map((prefix) => store.list(prefix)),
  );
  const objects = [...look.objects, ...records.flat()];
  const latest = objects.reduce((at, { modifiedAt }) => Math.max(at, modifiedAt), 0);
  const bytes = objects.reduce((sum, { size }) => sum + size, 0);
  const ids = [complete.map(({ id }) => id), damaged.map(({ id }) => id).sort(), unfinished.sort()];
  return JSON.stringify([frontier, ids, look.wal, objects.length, latest, bytes]);
}

/** Works out the spans and timelines, unless nothing has moved since the last time. */
async function survey(
  context: Context,
  { store, askEarly, kept }: Look,
  server: RunningServer | null,
  inFull: boolean,
): Promise<Survey> {
  const { at, frontier = null } = server?.position ?? {};
  // In the order of `loadArchive`, which gets the same answers.
  const listing = await listBackups(store);
  askEarly(
    () => loadHistories(store),
    () => listTimelineRecords(store),
  );
  const look = await kept.full.look(store, inFull);
  // Only a full look goes on to find the marks, which are in the summaries.
  const segments = inFull ? [...wholeSegments(look.objects)] : [];
  for (const name of segments.slice(-SUMMARIES_EARLY)) askEarly(() => readSummary(store, name));
  const stamp = await stampOf(store, listing, look, frontier);
  const known = kept.survey;
  const isRecent = known !== undefined && performance.now() - known.madeAt < FULL_LOOK_EVERY_MS;
  if (isRecent && known.stamp === stamp) return known;

  // The server has been asked already, and one that hangs must not hold this up.
  const serverless = { ...context, cluster: { ...context.cluster, pgdata: undefined } };
  const archive = await loadArchive(serverless, store, {
    earlier: isRecent ? known.archive.reader.inventory : undefined,
  });
  const { reader } = await withVerdicts(archive, context);
  const { inventory } = reader;
  if (frontier && at) inventory.local = { timeline: frontier.timeline, reached: 0n, running: true, idleUntil: at };
  if (isRecent) carryOver(known.archive.reader.inventory, inventory);
  for (const folder of kept.full.tallies.keys()) inventory.unlisted?.full.add(folder);
  const facts = {
    ...(await reader.run(findCoverage(inventory, frontier))),
    timelines: await reader.run(findTimelines(inventory, kept.forks)),
    wal: look.wal,
  };
  const madeAt = isRecent ? known.madeAt : performance.now();
  return (kept.survey = { stamp, madeAt, archive, folders: look.folders, facts, isSummarised: false });
}

async function readArchive(
  context: Context,
  look: Look,
  server: RunningServer | null,
  inFull: boolean,
): Promise<ArchiveView> {
  const { store, askEarly } = look;
  const mostDrills = inFull ? MOST_DRILLS : 1;
  askEarly(...[listVerdicts, touchVerdicts, listReports, listPins, lastVerify].map((ask) => () => ask(store)));
  askEarly(() => listDrills(store, mostDrills));
  const { archive, facts } = await survey(context, look, server, inFull);
  const { listing, reader } = archive;
  const [pins, accepted, verified] = await Promise.all([listPins(store), acknowledgedGaps(store), lastVerify(store)]);
  return {
    ...facts,
    gaps: facts.gaps.map((gap) => ({ ...gap, acknowledged: !gap.open && accepted(gap) })),
    system: { id: store.system.systemId, major: store.system.major },
    backups: listing.complete.map((backup) => ({ ...infoOf(backup), pinned: pins.includes(backup.id) })),
    damaged: listing.damaged,
    recoveries: reader.inventory.records,
    marks: inFull ? await findMarks(new WalReader(store, reader.inventory, context)) : [],
    drills: await listDrills(store, mostDrills),
    lastVerify: verified && excuseGaps(restateGaps(verified, facts.gaps), accepted),
    backupMovedAt: server?.backupSince ? await lastStored(store, listing.unfinished) : null,
  };
}

/** What the repository holds; marks and earlier drills only `inFull`. Where no primary tells what is still on its way, a fresh gap gets a second look. */
export async function observeArchive(
  context: Context,
  store: Store,
  server: RunningServer | null,
  inFull: boolean,
): Promise<ArchiveView> {
  const kept = await memoryFor(context, store, server);
  const look = (seen: Store, askEarly: AskEarly): Promise<ArchiveView> =>
    readArchive(context, { store: seen, askEarly, kept }, server, inFull);
  const read = (): Promise<ArchiveView> => (inFull ? inOneLook(store, look) : kept.idle.of(store, server, look));
  const view = await read();
  const gap = view.gaps.find(({ open }) => open);
  if (!gap || server?.position) return view;
  const neighbours = await listWal(store, gap.firstMissing.slice(0, 16));
  if (neighbours.every(({ modifiedAt }) => Date.now() - modifiedAt > GAP_FILLS_WITHIN_MS)) return view;
  await delay(GAP_FILLS_WITHIN_MS);
  const again = await read();
  // On a busy archive, the second look may meet another passing gap.
  const lasts = ({ firstMissing }: Gap): boolean => view.gaps.some((seen) => seen.firstMissing === firstMissing);
  return { ...again, gaps: again.gaps.filter(lasts) };
}

/** Summarises the newest segments that the latest look found without a summary, so that a plan need not read them. */
export async function summariseSeen(context: Context): Promise<void> {
  const known = memory?.survey;
  if (!memory || !known || known.isSummarised) return;
  const { tallies } = memory.full;
  const { store, inventory } = known.archive.reader;
  const reader = new WalReader(store, inventory, context);
  let [segments, fullFolders] = [SUMMARIES_AT_ONCE, SUMMARY_FOLDERS_AT_ONCE];
  for (const folder of known.folders.toSorted().reverse()) {
    const tally = tallies.get(folder);
    if (tally?.isSummarised) continue;
    if (tally && fullFolders-- === 0) return;
    await reader.run(needFolders([folder]));
    const done = await summarisedNames(store, folder);
    const lacking = [...inventory.wal].flatMap(([name, { kind }]) =>
      name.startsWith(folder) && kind === 'segment' && !done.has(name) ? name : [],
    );
    await reader.run(needScans(inventory, lacking.sort().slice(-segments)));
    segments -= lacking.length;
    if (segments <= 0) return;
    if (tally) tally.isSummarised = true;
  }
  known.isSummarised = true;
}
