// A copy's guard against replaying CREATE TABLESPACE into a folder that its source uses. It does without
// `RecordReader`, whose CRC is a native addon that the agent lacks; a fetched segment has passed its own checksum.
import { realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { hasCode, refused } from '../../errors';
import { isSegmentName, parseSegmentName, segmentName } from '../../postgres/lsn';
import { Pages } from '../../postgres/wal/header';
import { align8, readText, RECORD_HEADER, RM, TABLESPACE, viewOf, WalRecord } from '../../postgres/wal/record';
import { type Earlier, findRecordHead } from '../../postgres/wal/record-head';
import type { WalFormat } from '../../postgres/wal/types';
import type { Store } from '../../repository/store';
import { getWal } from '../../repository/wal';
import { namesIn } from '../../system/files';
import { printable } from '../../text/format';
import { isExpected } from './planned-segments';
import type { AgentSettings } from './settings';

/** A header, an OID and a path of at most 1024 bytes. */
const LONGEST_RECORD = 1100;

/** The content of the pages, in runs. Each but the first begins with a record. */
function runsOf(pages: Pages, bytes: Buffer): Buffer[] {
  const runs: Buffer[][] = [];
  for (let page = 0; !pages.foreign && !pages.problem(page); page += pages.size) {
    if (page === 0 || pages.owed(page) === 0) runs.push([]);
    runs.at(-1)?.push(bytes.subarray(pages.content(page), page + pages.size));
  }
  return runs.map((pieces) => Buffer.concat(pieces));
}

function locationsIn(run: Buffer, record: WalRecord): string[] {
  const view = viewOf(run);
  const locations: string[] = [];
  for (let at = 0; at + RECORD_HEADER <= run.length; at += align8(record.length)) {
    const length = view.getUint32(at, true);
    if (length < RECORD_HEADER || at + length > run.length) break;
    record.moveTo(view, at, length);
    if (record.manager === RM.tablespace && record.info === TABLESPACE.create)
      locations.push(readText(record.decode().main(), 4));
  }
  return locations;
}

/** Where the records that end in this segment create tablespaces. `earlier` is called only for what may be such a one. */
export async function newLocations(
  format: WalFormat,
  segment: number,
  bytes: Buffer,
  earlier: Earlier,
): Promise<string[]> {
  const pages = new Pages(format, segment, bytes);
  const [first, ...others] = runsOf(pages, bytes);
  if (!first) return [];
  const owed = pages.owed(0);
  const rest = first.subarray(0, owed);
  const mayEndInPath = owed <= LONGEST_RECORD && /(^|\/)[^\0]*\0$/.test(rest.toString('latin1'));
  const head = mayEndInPath && (await findRecordHead(format, segment, bytes, earlier));
  const runs = [...(head ? [Buffer.concat([head.bytes, rest])] : []), first.subarray(align8(owed)), ...others];
  const record = new WalRecord(format.major);
  return runs.flatMap((run) => locationsIn(run, record));
}

/** The agent runs in the data directory. A folder that it may not read is one that replay cannot harm. */
async function isAnothers(location: string): Promise<boolean> {
  const names = await namesIn(location).catch((error: unknown) => {
    if (hasCode(error, 'EACCES', 'ENOTDIR')) return [];
    throw error;
  });
  if (!names.some((name) => name.startsWith('PG_'))) return false;
  const links = (await namesIn('pg_tblspc')).map((oid) => realpath(join('pg_tblspc', oid)).catch(() => null));
  return !(await Promise.all(links)).includes(await realpath(location));
}

/** A recovery's plan has looked at the segments that it expects. */
export function needsGuard(settings: AgentSettings, name: string): boolean {
  return !settings.push && isSegmentName(name) && !isExpected(settings, name);
}

export async function guardTablespaces(store: Store, name: string, bytes: Buffer): Promise<void> {
  const { system } = store;
  const { timeline, segment } = parseSegmentName(name, system.segmentSize);
  const earlier: Earlier = async (number) => {
    for (let older = timeline; older > 0; older--) {
      const file = await getWal(store, segmentName(older, number, system.segmentSize));
      if (file) return file.bytes;
    }
    return null;
  };
  for (const location of await newLocations(system, segment, bytes, earlier)) {
    if (location === '' || !(await isAnothers(location))) continue;
    throw refused(
      `WAL file ${name} creates a tablespace at ${printable(location)}, which another cluster on this host uses. This copy stops, since replay would write into that cluster's files.`,
      'Take a new backup, and make the copy anew from it.',
    );
  }
}
