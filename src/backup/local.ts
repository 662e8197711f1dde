import type { Context } from '../cluster/context';
import type { LocalCluster } from '../cluster/open-store';
import { type Tracked, trackPages } from '../history/page-tracking';
import { readLaunch } from '../postgres/launch';
import type { Lsn } from '../postgres/lsn';
import type { BackupRecord } from '../repository/backups';
import { copyFiles } from './files/copy';
import { confirmMissedPages, countPages, describeMissedPages } from './files/missed-pages';
import { retryDuringOutage } from './outage';
import type { CopyRequest, RunningBackup } from './source';
import { beginBackup } from './start-stop';

async function copy(
  context: Context,
  live: LocalCluster,
  startLsn: Lsn,
  request: CopyRequest,
): ReturnType<RunningBackup['copy']> {
  const { cluster, pool, job } = context;
  const { store, pgdata } = live;
  const { parent, readAll } = request;
  const { version, catalogVersion, pageSize, blocksPerFile } = live.control;
  const checksums = live.control.checksums ? { startLsn, pageSize, blocksPerFile } : null;
  const { maxRate, waitForStorage } = cluster.backup;
  const track = (since: BackupRecord): Promise<Tracked> =>
    retryDuringOutage(waitForStorage, job, () => trackPages(context, store, since, pgdata));
  const { tracking = null, why } = parent ? await track(parent) : {};
  const options = { ...request, store, pgdata, version, catalogVersion, tracking, maxRate, waitForStorage, checksums };
  const copied = await copyFiles(options, pool, job);
  const { readBytes, badPageCount, unexpected } = copied;
  const since = parent && unexpected.length > 0 ? (await track(parent)).tracking : null;
  const missed = since ? await confirmMissedPages(pgdata, unexpected, since) : [];
  const method = readAll ? 'all' : tracking ? 'wal' : 'hashes';
  const doubtfulPages = badPageCount + countPages(missed) || undefined;
  return {
    ...copied,
    warnings: [...describeMissedPages(missed), ...copied.warnings],
    read: { method, bytes: readBytes, why: readAll ? undefined : why, doubtfulPages },
  };
}

/** A backup that reads the data directory on this host. */
export async function beginLocalBackup(context: Context, live: LocalCluster, id: string): Promise<RunningBackup> {
  const begun = await beginBackup(context, live, id);
  return {
    ...begun,
    copy: (inner, request) => copy(inner, live, begun.startLsn, request),
    end: async () => ({ launch: await readLaunch(live.pgdata), ...(await begun.end()) }),
  };
}
