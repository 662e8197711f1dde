import { type Context, hasServer, homeOf } from '../cluster/context';
import { walFoldersOf } from '../cluster/journals';
import { openStore } from '../cluster/open-store';
import { readUndoRecords, undosOn } from '../cluster/undo-records';
import { PgtideError } from '../errors';
import { backupsOn, coveredUntil, lastKnownSegment, nameOn } from '../history/follow-wal';
import { type Inventory, knownTimelines, lineageTo, needListed, scanOf, type WalQuery } from '../history/inventory';
import { findLivePeriods, type LivePeriods, timelineAt } from '../history/live-timeline';
import { loadArchive } from '../history/load';
import { WalWentAway } from '../history/raw-wal';
import type { WalReader } from '../history/wal-reader';
import { type Lineage, tipOf } from '../postgres/timeline-history';
import { type BackupRecord, segmentsOfBackup } from '../repository/backups';
import { damageIn } from '../repository/damaged';
import { formatMoment, fromIso, type Moment } from '../text/moment';
import { findChanges } from './find';
import { type Incident, isUnusual, likeliestIncident } from './incidents';
import { markRoutine, noteTooEarly, placeChanges } from './listed';
import { readMemory, REMEMBERED } from './memory';
import { openSource } from './source';
import type { Change, ChangeFilter, ChangeReport, ListedChange } from './types';

export interface ChangeQuery extends Omit<ChangeFilter, 'since' | 'until'> {
  /** ISO 8601. Without them, as far as the archive reaches. */
  since?: string;
  until?: string;
  /** Follow this timeline, not those that were live. */
  timeline?: number;
  system?: string;
}

export interface ChangeList {
  /** By commit time. */
  changes: ListedChange[];
  /** Sentences on what could not be seen. */
  incomplete: string[];
  /** The worst change of the likeliest incident; null if nothing stands out. */
  likeliest: ListedChange | null;
  /** The changes of that incident, and all of them as one. */
  incident: Incident | null;
}

type Filter = ChangeFilter & { since: Moment; until: Moment };

type Run = { lineage: Lineage; backup: BackupRecord; last: number };

const ATTEMPTS = 3;
const LOOK_BACK_BYTES = 2 ** 32;

/** Oldest first. */
function timelinesToRead(
  inventory: Inventory,
  { periods }: LivePeriods,
  { since, until }: Filter,
  asked?: number,
): number[] {
  if (asked === undefined) {
    const live = periods.filter(
      (period, at) => (at === 0 || period.since <= until) && (periods[at + 1]?.since ?? Infinity) > since,
    );
    return [...new Set(live.map(({ timeline }) => timeline))].sort((a, b) => a - b);
  }
  const known = knownTimelines(inventory);
  if (known.includes(asked)) return [asked];
  throw new PgtideError('usage', `There is no timeline ${asked}.`, `There are: ${known.join(', ')}.`);
}

/** A segment after which nothing was committed by `until`, found by halving. One that tells no time counts as earlier. */
function* lastSegmentBy(inventory: Inventory, lineage: Lineage, first: number, until: Moment): WalQuery<number> {
  let last = lastKnownSegment(inventory, lineage);
  for (let low = first; until < Infinity && low < last;) {
    const middle = Math.floor((low + last) / 2);
    const scan = yield* scanOf(inventory, nameOn(inventory, lineage, middle));
    if ((scan?.summary.minTime ?? -Infinity) > until) last = middle;
    else low = middle + 1;
  }
  return last;
}

/** Reads from one backup until the WAL ends or breaks. */
async function readRun(context: Context, reader: WalReader, run: Run, filter: Filter): Promise<ChangeReport> {
  const { inventory } = reader;
  const { lineage, backup, last } = run;
  const [first] = segmentsOfBackup(backup, inventory.system);
  await reader.run(needListed(inventory, first, last));
  let end = first;
  while (end <= last && inventory.wal.has(nameOn(inventory, lineage, end))) end++;
  const gap = end > last ? null : { segment: end, reason: `WAL file ${nameOn(inventory, lineage, end)} is missing` };
  if (end === first) return { changes: [], earlier: [], stopped: gap };
  try {
    const source = await openSource(context, reader, { lineage, backup, lastSegment: end - 1 });
    const report = await findChanges(source, filter, inventory.local?.idleUntil ?? undefined);
    noteTooEarly([...report.earlier, ...report.changes], backup);
    return { ...report, stopped: report.stopped ?? gap };
  } catch (error) {
    return { changes: [], earlier: [], stopped: { segment: first, reason: damageIn(error).replace(/\.$/, '') } };
  }
}

/** Gives a function that reads the days before a run, as far as that takes about as long as the run itself. */
function lookBackFrom(
  context: Context,
  reader: WalReader,
  { lineage, backup, last }: Run,
  filter: Filter,
): () => Promise<Change[]> {
  const firstOf = (other: BackupRecord): number => segmentsOfBackup(other, reader.inventory.system)[0];
  const first = firstOf(backup);
  const affordable = Math.max(last - first, LOOK_BACK_BYTES / reader.inventory.system.segmentSize);
  const oldest = backupsOn(reader.inventory, lineage).find(
    (other) =>
      firstOf(other) < first &&
      first - firstOf(other) <= affordable &&
      fromIso(backup.startedAt) - fromIso(other.startedAt) <= REMEMBERED,
  );
  const before = { ...filter, since: Infinity };
  return async () =>
    oldest ? (await readRun(context, reader, { lineage, backup: oldest, last: first - 1 }, before)).earlier : [];
}

/** `done` are the timelines that have been read already, so that a backup on one of them is early enough. */
async function readLineage(
  context: Context,
  reader: WalReader,
  { lineage, done }: { lineage: Lineage; done: number[] },
  filter: Filter,
): Promise<{ changes: Change[]; earlier: Change[]; notes: string[]; lookBack: () => Promise<Change[]> }> {
  const { inventory } = reader;
  const backups = backupsOn(inventory, lineage);
  const firstOf = (backup: BackupRecord): number => segmentsOfBackup(backup, inventory.system)[0];
  const early = backups.findLast(
    ({ stoppedAt, timeline }) => fromIso(stoppedAt) <= filter.since || done.includes(timeline),
  );
  let backup = early ?? backups[0];
  if (!backup)
    return {
      changes: [],
      earlier: [],
      lookBack: () => Promise.resolve([]),
      notes: [`Timeline ${tipOf(lineage).timeline} cannot be seen: no backup leads to it.`],
    };
  const notes =
    fromIso(backup.startedAt) > filter.since && !early
      ? [`Nothing can be seen before ${formatMoment(backup.startedAt)}, when the oldest backup began.`]
      : [];
  const last = await reader.run(lastSegmentBy(inventory, lineage, firstOf(backup), filter.until));
  const lookBack = lookBackFrom(context, reader, { lineage, backup, last }, filter);
  let [changes, earlier]: [Change[], Change[]] = [[], []];
  while (backup && firstOf(backup) <= last) {
    const { stopped, ...found } = await readRun(context, reader, { lineage, backup, last }, filter);
    [changes, earlier] = [changes.concat(found.changes), earlier.concat(found.earlier)];
    if (!stopped) break;
    const { segment, reason } = stopped;
    const before =
      segment > firstOf(backup) && (await reader.run(scanOf(inventory, nameOn(inventory, lineage, segment - 1))));
    const from = Math.max(before ? coveredUntil(before) : 0, fromIso(backup.startedAt));
    backup = backups.find((next) => firstOf(next) > segment);
    const to = backup ? `until ${formatMoment(backup.startedAt)}` : 'on';
    if (from <= filter.until) notes.push(`Changes from ${formatMoment(from)} ${to} cannot be seen: ${reason}.`);
  }
  return { changes, earlier, notes, lookBack };
}

async function readArchive(context: Context, query: ChangeQuery): Promise<ChangeList> {
  const { table, database, minRows } = query;
  const since = query.since === undefined ? -Infinity : fromIso(query.since);
  const until = query.until === undefined ? Infinity : fromIso(query.until);
  const filter = { table, database, minRows, since, until };
  const store = await openStore(context.cluster, query.system);
  const walFolders = await walFoldersOf(context.cluster.pgdata, store);
  const { reader, unreached } = await loadArchive(context, store, { walFolders, withMirror: true });
  const { inventory } = reader;
  if (inventory.backups.length === 0) {
    return {
      changes: [],
      incomplete: ['Nothing can be seen until there is a backup.'],
      likeliest: null,
      incident: null,
    };
  }

  const periods = await reader.run(findLivePeriods(inventory));
  const live = lineageTo(inventory, timelineAt(periods, Infinity));
  const timelines = timelinesToRead(inventory, periods, filter, query.timeline);
  const home = hasServer(context.cluster) && homeOf(context.cluster);
  const undos = home ? undosOn(live, await readUndoRecords(home).catch(() => [])) : [];
  const [found, earlier] = [new Map<string, ListedChange>(), new Map<string, ListedChange>()];
  const incomplete = new Set(unreached ? [`The server's newest WAL cannot be had. ${unreached}`] : []);
  const lookBacks: (() => Promise<void>)[] = [];
  for (const [index, tip] of timelines.entries()) {
    const lineage = lineageTo(inventory, tip);
    const read = await readLineage(context, reader, { lineage, done: timelines.slice(0, index) }, filter);
    const addTo = (list: Map<string, ListedChange>, changes: Change[]): void => {
      for (const change of placeChanges(changes, lineage, live, undos))
        list.set(`${change.timeline} ${change.lsn} ${change.databaseOid}`, change);
    };
    for (const note of read.notes) incomplete.add(note);
    addTo(found, read.changes);
    addTo(earlier, read.earlier);
    lookBacks.push(async () => addTo(earlier, await read.lookBack()));
  }
  const remembered = home ? (await readMemory(home)).occasions : [];
  const judge = (): ListedChange[] => markRoutine([...found.values()], [...earlier.values()], remembered).changes;
  // The days before matter only if something stands out without them.
  if (judge().some(isUnusual)) await lookBacks[0]?.();
  const changes = judge();
  const likeliest = likeliestIncident(changes);
  const incident = likeliest && { changes: likeliest.changes, sum: likeliest.sum };
  return { changes, incomplete: [...incomplete], likeliest: likeliest?.worst ?? null, incident };
}

/** The destructive transactions in a span of time, from the archive and from the WAL that the server still holds. */
export async function listChanges(context: Context, query: ChangeQuery): Promise<ChangeList> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await readArchive(context, query);
    } catch (error) {
      if (attempt === ATTEMPTS || !(error instanceof WalWentAway)) throw error;
    }
  }
}
