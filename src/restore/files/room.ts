import { refused } from '../../errors';
import { diskOf } from '../../system/disk';
import { formatBytes } from '../../text/format';

/** Throws unless the disks have room for what `job` adds below each folder. What one folder loses, another may gain. */
export async function requireRoom(
  job: string,
  gains: Iterable<[folder: string, bytes: number]>,
  hint: string,
): Promise<void> {
  const byDevice = new Map<number, number>();
  for (const [folder, bytes] of [...gains].sort(([, a], [, b]) => a - b)) {
    const { device, freeBytes } = await diskOf(folder);
    const needed = (byDevice.get(device) ?? 0) + bytes;
    byDevice.set(device, needed);
    if (needed <= freeBytes) continue;
    throw refused(
      `The ${job} needs ${formatBytes(needed)} on the disk of ${folder}, which has ${formatBytes(freeBytes)} free.`,
      hint,
    );
  }
}
