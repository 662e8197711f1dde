import { readFile, stat } from 'node:fs/promises';
import type { LocalCluster } from '../cluster/open-store';
import { parseLsn, parseSegmentName, segmentName, segmentOf, timelineOfName } from '../postgres/lsn';
import { findPostmaster } from '../postgres/server';
import { isRecovering } from '../postgres/signal-files';
import { listBackups } from '../repository/backups';
import { readHorizons } from '../repository/records/horizons';
import { readHistory } from '../repository/records/timelines';
import { listWalAround, putWal } from '../repository/wal';
import { unlessAbsent } from '../system/files';
import { findOtherHistory, listLocalWal, type LocalWal, storeHistories, storeTail } from './local-wal';

async function endedTimelines({ histories }: LocalWal): Promise<Set<number>> {
  const entries = await Promise.all(histories.map(async ({ name, path }) => readHistory(name, await readFile(path))));
  return new Set(entries.flat().map(({ timeline }) => timeline));
}

/**
 * Stores the WAL that a member has and the repository lacks, as after a failover. A standby marks every file as archived,
 * whole or not, so a segment counts as whole only if this member has the next one too. Of any other, the tail is stored.
 *
 * While its timeline may still be written, a whole segment is left to the leader for `patienceMs`, and a tail for good.
 * Without `patienceMs`, there is no leader to wait for.
 */
export async function offerWal(
  { pgdata, store, walFolder, control }: LocalCluster,
  patienceMs?: number,
): Promise<void> {
  const size = store.system.segmentSize;
  const local = await listLocalWal(store.system, walFolder);
  const present = new Set(local.segments.map(({ name }) => name));
  const stored = await listWalAround(store, [...present]);
  const archived = new Set(stored.flatMap(({ kind, name }) => (kind === 'segment' ? [name] : [])));
  const ended = await endedTimelines(local);
  const isPrimary = !isRecovering(pgdata) && (await findPostmaster(pgdata)) !== null;

  const wanted: { name: string; path: string; segment: number; isWhole: boolean }[] = [];
  for (const { name, path } of local.segments.filter(({ name }) => !archived.has(name))) {
    const { timeline, segment } = parseSegmentName(name, size);
    const hasEnded = ended.has(timeline);
    // A primary archives its own timeline.
    if (isPrimary && !hasEnded && timeline >= control.timeline) continue;
    const isWhole = present.has(segmentName(timeline, segment + 1, size)) && path.endsWith(name);
    const age = Date.now() - ((await unlessAbsent(stat(path)))?.mtimeMs ?? Date.now());
    if (patienceMs === undefined || hasEnded || (isWhole && age >= patienceMs))
      wanted.push({ name, path, segment, isWhole });
  }
  if (wanted.length === 0 || (await findOtherHistory(store, local))) return;

  // What is older than every backup, or has expired, stays away.
  const [{ complete }, horizons] = await Promise.all([listBackups(store), readHorizons(store)]);
  const first = Math.min(...complete.map(({ startLsn }) => segmentOf(parseLsn(startLsn), size)));
  await storeHistories(store, local);
  for (const { name, path, segment, isWhole } of wanted) {
    if (segment < Math.max(first, segmentOf(horizons.get(timelineOfName(name)) ?? 0n, size))) continue;
    if (!isWhole) await storeTail(store, name, path);
    const bytes = isWhole && (await unlessAbsent(readFile(path)));
    // A file that was recycled while it was read may be written again already.
    if (bytes && (await unlessAbsent(stat(path)))) await putWal(store, name, bytes);
  }
}
