import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { listLocalWal } from '../../archive/local-wal';
import { findControl } from '../../postgres/control';
import { formatLsn, parseSegmentName, segmentStart } from '../../postgres/lsn';
import { isRecovering } from '../../postgres/signal-files';
import { validLength } from '../../postgres/wal/scan';
import { unlessAbsent } from '../../system/files';
import type { Position } from '../journal';

/** Where a data directory's own WAL ends, which is how far it would come if it were promoted. Null if it holds no cluster. */
export async function positionOf(pgdata: string): Promise<Position | null> {
  const control = await findControl(pgdata);
  if (!control) return null;
  const { system, version, timeline, checkpoint } = control;
  const isPrimary = !isRecovering(pgdata);
  const last = (await listLocalWal(system, join(pgdata, version.walFolder))).segments.at(-1);
  const bytes = last && (await unlessAbsent(readFile(last.path)));
  if (!last || !bytes) return { timeline, lsn: formatLsn(checkpoint), isPrimary };
  const at = parseSegmentName(last.name, system.segmentSize);
  const end = segmentStart(at.segment, system.segmentSize) + BigInt(validLength(system, at.segment, bytes));
  return { timeline: at.timeline, lsn: formatLsn(end), isPrimary };
}
