import { findControl } from '../../postgres/control';
import { formatLsn } from '../../postgres/lsn';
import type { Position } from '../journal';

/** How far the files in a data directory have come, at the least. Null if it holds no cluster. */
export async function positionOf(pgdata: string): Promise<Position | null> {
  const control = await findControl(pgdata);
  if (!control) return null;
  const { minRecovery, checkpoint, timeline } = control;
  return minRecovery.lsn > checkpoint
    ? { timeline: minRecovery.timeline, lsn: formatLsn(minRecovery.lsn) }
    : { timeline, lsn: formatLsn(checkpoint + 1n) };
}
