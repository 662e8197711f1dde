import { existsSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { LocalCluster } from '../cluster/open-store';
import { PgtideError } from '../errors';
import { AFTER_OUTAGE, StorageOutage } from '../repository/storage/errors';
import { isNetworked } from '../repository/storage/storage';
import type { Store } from '../repository/store';
import { listWal, listWalAround, wholeSegments } from '../repository/wal';
import { pollUntil } from '../system/async';
import { namesIn, unlessAbsent } from '../system/files';
import type { JobControl } from '../system/job-control';
import { formatDuration, plural } from '../text/format';
import { lastPushError } from './agent/install';

const LIST_EVERY_MS = 1000;

/** The files that PostgreSQL has finished and not yet archived, in order. */
export async function waitingFiles(walFolder: string): Promise<string[]> {
  const names = await namesIn(join(walFolder, 'archive_status'));
  return names.flatMap((name) => (name.endsWith('.ready') ? [name.slice(0, -'.ready'.length)] : [])).sort();
}

/** When a file began to wait, in milliseconds; null if it waits no more. */
export async function waitingSince(walFolder: string, name: string): Promise<number | null> {
  return (await unlessAbsent(stat(join(walFolder, 'archive_status', `${name}.ready`))))?.mtimeMs ?? null;
}

async function notStored(store: Store, segments: string[]): Promise<string[]> {
  const listed = await (segments.length === 1 ? listWal(store, segments[0]) : listWalAround(store, segments));
  const stored = wholeSegments(listed);
  return segments.filter((name) => !stored.has(name));
}

/**
 * Waits until closed segments are in the repository, for as long as archiving moves on. Fails after `timeoutMs` without
 * progress, and at once if PostgreSQL takes one for archived and it is not.
 */
export async function awaitArchived(
  live: LocalCluster,
  segments: string[],
  timeoutMs: number,
  job: JobControl,
): Promise<void> {
  let front: string | undefined;
  let movedAt = Date.now();
  let [lacking, listedAt] = [segments, performance.now()];
  const isLetGo = (name: string): boolean =>
    existsSync(join(live.walFolder, 'archive_status', `${name}.done`)) || !existsSync(join(live.walFolder, name));
  const arrived = async (): Promise<boolean> => {
    // A bucket is asked once PostgreSQL has let go, or now and then, since a stream may have stored them.
    const isDue =
      !isNetworked(live.store.storage) || lacking.every(isLetGo) || performance.now() - listedAt > LIST_EVERY_MS;
    const letGo = isDue ? lacking.filter(isLetGo) : [];
    if (isDue) [lacking, listedAt] = [await notStored(live.store, lacking), performance.now()];
    const [name] = lacking;
    if (name === undefined) return true;
    if (letGo.includes(name)) {
      throw new PgtideError(
        'failed',
        `PostgreSQL counts WAL segment ${name} as archived, but it is not in ${live.store.storage.place}.`,
        'Something else is in archive_command. Run "pgtide init" again, then take a backup.',
      );
    }
    const waiting = await waitingFiles(live.walFolder);
    job.progress({ doing: `Waiting for ${plural(waiting.length, 'WAL file')} to be archived` });
    if (waiting[0] !== front) [front, movedAt] = [waiting[0], Date.now()];
    if (Date.now() - movedAt < timeoutMs) return false;
    const cause = await lastPushError(live.pgdata);
    const said = cause ? `\nwal-push said: ${cause.text}` : '';
    const message = `WAL segment ${name} was not archived: nothing has moved for ${formatDuration(timeoutMs)}.${said}`;
    const hint = 'Mend the cause, which the server\'s log gives too, and prove it with "pgtide check".';
    throw said.includes(AFTER_OUTAGE) ? new StorageOutage(message, hint) : new PgtideError('failed', message, hint);
  };
  await pollUntil(arrived, { signal: job.signal });
}
