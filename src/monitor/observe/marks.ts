import { needFolders } from '../../history/inventory';
import { readSummary } from '../../history/summaries';
import type { WalReader } from '../../history/wal-reader';
import { formatLsn, timelineOfName } from '../../postgres/lsn';
import { mapLimited } from '../../system/async';
import { toIso } from '../../text/moment';

export interface MarkInfo {
  name: string;
  time: string;
  lsn: string;
  timeline: number;
}

const SEARCHED_SEGMENTS = 2000;
const MOST_MARKS = 100;

/** By system and segment, for the segments last searched. */
let known = new Map<string, MarkInfo[]>();

/** The latest marks, oldest first. They come from summaries alone: no WAL is read for them. */
export async function findMarks(reader: WalReader): Promise<MarkInfo[]> {
  const { store, inventory } = reader;
  const { wal, scans, system } = inventory;
  const newest = [
    ...new Set([...wal.keys(), ...(inventory.unlisted?.folders ?? [])].map((name) => name.slice(0, 16))),
  ].sort();
  await reader.run(needFolders(newest.slice(-Math.ceil((SEARCHED_SEGMENTS * system.segmentSize) / 2 ** 32) - 1)));
  const whole = [...wal].flatMap(([name, { kind }]) => (kind === 'segment' ? [name] : []));
  const found = new Map<string, MarkInfo[]>();
  await mapLimited(whole.sort().slice(-SEARCHED_SEGMENTS), 32, async (segment) => {
    const key = store.path(segment);
    const remembered = known.get(key);
    if (remembered) return void found.set(key, remembered);
    const scan = scans.get(segment) ?? (await readSummary(store, segment));
    if (!scan || !('summary' in scan)) return;
    const timeline = timelineOfName(segment);
    const marks = scan.summary.events.filter((event) => event.kind === 'mark');
    const infos = marks.map(({ name, time, lsn }) => ({ name, time: toIso(time), lsn: formatLsn(lsn), timeline }));
    found.set(key, infos);
  });
  known = found;
  // A timeline's first segment repeats its parent's records.
  const marks = [...found.values()].flat().sort((a, b) => a.time.localeCompare(b.time) || a.timeline - b.timeline);
  return marks
    .filter(({ lsn, time }, at) => marks[at - 1]?.lsn !== lsn || marks[at - 1]?.time !== time)
    .slice(-MOST_MARKS);
}
