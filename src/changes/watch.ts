// The watch for accidents. It lives in the owner process, and reads each piece of WAL once as the server writes it.
import { type Context, homeOf } from '../cluster/context';
import { openLiveCluster, ownWalFolders } from '../cluster/open-store';
import { readUndoRecords, undosOn } from '../cluster/undo-records';
import { PgtideError } from '../errors';
import { backupsOn, lastKnownSegment } from '../history/follow-wal';
import { lineageTo } from '../history/inventory';
import { loadArchive } from '../history/load';
import { fromIso, type Moment, now } from '../text/moment';
import { PAUSE } from './bursts';
import { ChangeFinder } from './find';
import { findIncidents, type Incident } from './incidents';
import { markRoutine, noteTooEarly, placeChanges } from './listed';
import { readMemory, saveMemory, worthKeeping } from './memory';
import { shareOf } from './routine';
import { openSource } from './source';
import { type Change, type ChangeKind, isCounted } from './types';

/** An incident that still goes on is told of once it is this old. */
const LONGEST_WAIT: Moment = 30e6;
/** Older changes live on as occasions only. It is longer than the hour after which a stream counts as steady. */
const KEPT: Moment = 2 * 3600e6;
const HARMLESS: ChangeKind[] = ['object-replaced', 'column-retyped', 'unknown'];
const GRAVE = { share: 0.1, rowsOfUnknownShare: 1000 };

export interface Watched {
  incidents: (Incident & { goesOn: boolean })[];
  /** Pass it to `noteTold` once those have been posted. */
  until: Moment;
}

let state: { key: string; finder: ChangeFinder; recent: Map<string, Change> } | null = null;

/** Deletes and updates count only if they took a good part of a table. */
function isGrave({ sum }: Incident): boolean {
  if (!isCounted(sum.kind)) return !HARMLESS.includes(sum.kind);
  return (
    shareOf(sum) >= GRAVE.share ||
    sum.tables.some(({ rows, tableRows }) => tableRows === null && rows! >= GRAVE.rowsOfUnknownShare)
  );
}

/** Reads the WAL since the last call, and gives the grave incidents that nobody has been told of. One call at a time. */
export async function watchChanges(context: Context): Promise<Watched> {
  const live = await openLiveCluster(context);
  const { home, store } = live;
  const [memory, at] = [await readMemory(home), now()];
  const { reader } = await loadArchive(context, store, { walFolders: ownWalFolders(live), readOnly: true });
  const { inventory } = reader;
  const lineage = inventory.local?.running ? lineageTo(inventory, inventory.local.timeline) : [];
  const backups = backupsOn(inventory, lineage);
  // What happened before the watch began is learnt from, and not told of.
  const toldUntil = memory.toldUntil ?? at;
  const backup = backups.findLast(({ stoppedAt }) => fromIso(stoppedAt) <= toldUntil - LONGEST_WAIT) ?? backups[0];
  if (!backup) return { incidents: [], until: toldUntil };

  const source = await openSource(context, reader, {
    lineage,
    backup,
    lastSegment: lastKnownSegment(inventory, lineage),
  });
  const key = `${backup.id} ${lineage.length}`;
  const current =
    state?.key === key ? state : { key, finder: new ChangeFinder(source), recent: new Map<string, Change>() };
  // After a failure, nobody knows how far the catalog has been moved.
  state = null;
  current.finder.follower.extend(source);
  const { changes: found, stopped } = await current.finder.run(at);
  if (stopped && backup === backups.at(-1))
    throw new PgtideError('damaged', `The WAL cannot be read: ${stopped.reason}.`);
  if (!stopped) state = current;
  noteTooEarly(found, backup);
  for (const change of found) current.recent.set(`${change.lsn} ${change.databaseOid}`, change);

  const undos = undosOn(lineage, await readUndoRecords(home));
  const placed = placeChanges([...current.recent.values()], lineage, lineage, undos);
  const { changes, occasions } = markRoutine(placed, [], memory.occasions);
  for (const [id, { lastTime }] of current.recent) if (at - fromIso(lastTime) > KEPT) current.recent.delete(id);
  await saveMemory(home, { toldUntil, occasions: worthKeeping(occasions, at) });

  const untold = findIncidents(changes).filter(
    (incident) => fromIso(incident.sum.time) > toldUntil && isGrave(incident),
  );
  const timed = untold.map((incident) => ({ ...incident, goesOn: at - fromIso(incident.sum.lastTime) <= PAUSE }));
  const waiting = timed.findIndex(({ goesOn, sum }) => goesOn && at - fromIso(sum.time) < LONGEST_WAIT);
  const incidents = waiting < 0 ? timed : timed.slice(0, waiting);
  // A script that is too slow to stand out yet may do so later, so the mark stays a good while behind the clock.
  const floor = stopped ? fromIso(backups.at(-1)!.stoppedAt) + LONGEST_WAIT : at - KEPT / 2;
  const told = Math.max(floor, ...incidents.map(({ sum }) => fromIso(sum.lastTime)));
  return {
    incidents,
    until: Math.max(toldUntil, Math.min(told, waiting < 0 ? told : fromIso(timed[waiting]!.sum.time) - 1)),
  };
}

export async function noteTold({ cluster }: Context, { until }: { until: Moment }): Promise<void> {
  const home = homeOf(cluster);
  await saveMemory(home, { ...(await readMemory(home)), toldUntil: until });
}
