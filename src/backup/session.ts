import { join } from 'node:path';
import { storeTail } from '../archive/local-wal';
import { type Context, ownFolder } from '../cluster/context';
import { type LiveCluster, openLiveCluster } from '../cluster/open-store';
import { PgtideError, refused } from '../errors';
import { type Tracked, trackPages } from '../history/page-tracking';
import { verdictsOf } from '../history/prove-backup';
import { hintLogging } from '../postgres/control';
import { readLaunch } from '../postgres/launch';
import { formatLsn } from '../postgres/lsn';
import { type BackupRecord, listBackups } from '../repository/backups';
import { damageIn } from '../repository/damaged';
import { checkBackup } from '../repository/read-backup/read';
import { holdLease, type Lease, withLease } from '../repository/records/leases';
import { damagedBackups } from '../repository/records/reports';
import { withoutFallback } from '../repository/store';
import { type Lock, tryLock } from '../system/lock';
import { toIso } from '../text/moment';
import { type BackupKind, chooseParent, recentReadAll } from './choose-parent';
import { describeBadPages } from './describe-bad-pages';
import { type Copied, copyFiles } from './files/copy';
import { finishBackup } from './files/finish';
import { confirmMissedPages, countPages, describeMissedPages } from './files/missed-pages';
import { retryDuringOutage } from './outage';
import { saveDraft, segmentsOf } from './publish';
import { beginBackup, type RunningBackup } from './start-stop';

export interface BackupOptions {
  /** Without it, `fullEvery` decides. */
  kind?: BackupKind;
  label?: string;
  /** Read every page, also those that the WAL and the files' times say have not changed. */
  readAll?: boolean;
}

/** A backup between its start and its stop. It lives in this process, with its connection. */
interface Session {
  id: string;
  options: BackupOptions;
  live: LiveCluster;
  source: RunningBackup;
  parent: BackupRecord | null;
  /** When every page was last read; null if this backup is to do so. */
  readAllAt: string | null;
  read?: BackupRecord['read'];
  superuser: string | null;
  warnings: string[];
  lease: Lease;
  lock: Lock;
  copied?: Copied;
  /** Set between steps. A workflow that was terminated sends no next step. */
  idle?: NodeJS.Timeout;
}

const IDLE_LIMIT_MS = 60_000;

let current: Session | undefined;

/** PostgreSQL ends a backup whose connection closes. */
export async function closeSession(id: string): Promise<void> {
  const session = current;
  if (session?.id !== id) return;
  current = undefined;
  clearTimeout(session.idle);
  await session.source.close();
  await session.lock.release();
}

function startIdleTimer(session: Session): void {
  session.idle = setTimeout(() => void closeSession(session.id), IDLE_LIMIT_MS).unref();
}

function sessionLost(id: string): PgtideError {
  return new PgtideError(
    'session-lost',
    `The connection that held backup ${id} open was lost.`,
    'Take the backup again.',
  );
}

/** Any failure ends the session. */
async function inSession<T>({ cluster, job }: Context, id: string, work: (session: Session) => Promise<T>): Promise<T> {
  const session = current;
  if (session?.id !== id || !session.idle) throw sessionLost(id);
  clearTimeout(session.idle);
  session.idle = undefined;
  try {
    await retryDuringOutage(cluster.backup.waitForStorage, job, () => holdLease(session.live.store, session.lease));
    const result = await withLease(session.live.store, session.lease, () => work(session));
    startIdleTimer(session);
    return result;
  } catch (error) {
    const lost = session.source.lost.aborted || (error as { severity?: string }).severity === 'FATAL';
    await closeSession(id);
    throw lost ? sessionLost(id) : error;
  }
}

export async function startBackup(
  context: Context,
  { id, ...options }: BackupOptions & { id: string },
): Promise<{ kind: BackupKind; source: RunningBackup['kind'] }> {
  const { cluster } = context;
  if (current?.idle) await closeSession(current.id);
  const live = await openLiveCluster(cluster);
  const lock = await tryLock(ownFolder(live.pgdata, 'locks', 'backup'));
  if (!lock)
    throw new PgtideError('busy', `Another backup of cluster ${cluster.name} is running.`, 'Wait for it to end.');
  try {
    const { complete } = await listBackups(live.store);
    if (complete.some((backup) => backup.id === id)) throw refused(`Backup ${id} is complete already.`);
    const warnings: string[] = [];
    let parent = chooseParent(complete, options.kind, cluster.backup.fullEvery, Date.now());
    if (parent && (await damagedBackups(live.store)).has(parent.id)) parent = null;
    // It would keep a flawed backup from ever expiring.
    if (parent && (await verdictsOf(live.store, [parent], context)).get(parent.id)?.flaw) parent = null;
    try {
      if (parent) await checkBackup(withoutFallback(live.store), parent);
    } catch (error) {
      warnings.push(`This is a full backup, since the last one cannot be built on. ${damageIn(error)}`);
      parent = null;
    }
    const backups = parent ? [id, parent.id] : [id];
    const lease: Lease = { id, kind: 'backup', backups, fromLsn: formatLsn(live.control.redo) };
    await holdLease(live.store, lease);
    const source = await beginBackup(context, live, id);
    const superuser = source.superuser ?? complete.at(-1)?.superuser ?? null;
    const readAllAt =
      parent && !options.readAll ? recentReadAll(complete, parent, cluster.backup.readAllEvery, Date.now()) : null;
    current = { id, options, live, source, parent, readAllAt, superuser, warnings, lease, lock };
    startIdleTimer(current);
    return { kind: parent ? 'incremental' : 'full', source: source.kind };
  } catch (error) {
    await lock.release();
    throw error;
  }
}

export function copyBackup(
  context: Context,
  { id }: { id: string },
): Promise<Pick<Copied, 'readBytes' | 'keptParts' | 'badPageCount'>> {
  return inSession(context, id, async (session) => {
    const { live, source, parent } = session;
    const { store, pgdata } = live;
    const { version, catalogVersion, pageSize, blocksPerFile } = live.control;
    const checksums = live.control.checksums ? { startLsn: source.startLsn, pageSize, blocksPerFile } : null;
    const { maxRate, waitForStorage } = context.cluster.backup;
    const job = { ...context.job, signal: AbortSignal.any([context.job.signal, source.lost]) };
    const track = (since: BackupRecord): Promise<Tracked> =>
      retryDuringOutage(waitForStorage, job, () => trackPages({ ...context, job }, store, since, pgdata));
    const { tracking = null, why } = parent ? await track(parent) : {};
    const readAll = session.readAllAt === null;
    const keepsParts = !session.options.readAll;
    const copy = {
      store,
      id,
      pgdata,
      version,
      catalogVersion,
      parent,
      readAll,
      keepsParts,
      tracking,
      maxRate,
      waitForStorage,
      checksums,
    };
    session.copied = await copyFiles(copy, context.pool, job);
    const { readBytes, keptParts, badPageCount, unexpected } = session.copied;
    const since = parent && unexpected.length > 0 ? (await track(parent)).tracking : null;
    const missed = since ? await confirmMissedPages(pgdata, unexpected, since) : [];
    session.warnings.push(...describeMissedPages(missed));
    const method = readAll ? 'all' : tracking ? 'wal' : 'hashes';
    const doubtfulPages = badPageCount + countPages(missed) || undefined;
    session.read = { method, bytes: readBytes, why: readAll ? undefined : why, doubtfulPages };
    return { readBytes, keptParts, badPageCount };
  });
}

/** Ends the backup and stores all but its record. Gives the name of the draft that `publishDraft` takes. */
export async function stopBackup(context: Context, { id }: { id: string }): Promise<{ draft: string }> {
  const draft = await inSession(context, id, async (session) => {
    const { live, source, parent, copied, options, superuser, warnings } = session;
    if (!copied) throw sessionLost(id);
    const { store, pgdata } = live;
    const launch = await readLaunch(pgdata);
    const ending = await source.end();
    const retried = <T>(work: () => Promise<T>): Promise<T> =>
      retryDuringOutage(context.cluster.backup.waitForStorage, context.job, work);
    const stored = await retried(() =>
      finishBackup({ store, id, copied, finalFiles: ending.files, config: launch }, context.pool),
    );
    const record: BackupRecord = {
      id,
      kind: parent ? 'incremental' : 'full',
      label: options.label ?? null,
      parent: parent?.id ?? null,
      full: parent?.full ?? id,
      source: source.kind,
      startedAt: toIso(source.startedAt),
      stoppedAt: toIso(ending.at),
      timeline: ending.timeline,
      startLsn: formatLsn(source.startLsn),
      stopLsn: formatLsn(ending.stopLsn),
      limits: ending.control.limits,
      superuser,
      pgdata,
      ...stored,
      hintLogging: hintLogging(ending.control),
      read: session.read,
      readAllAt: session.readAllAt ?? toIso(source.startedAt),
      warnings: [
        ...warnings,
        ...stored.warnings,
        ...launch.config.unreadable.map(
          (path) => `The configuration file ${path} could not be read, and is not in the backup.`,
        ),
        ...(await describeBadPages(context, copied)),
      ],
    };
    // Only a primary can close its last segment. For the others, the backup brings along the WAL that is not archived.
    for (const name of source.kind === 'primary' ? [] : await segmentsOf(live, record)) {
      await retried(() => storeTail(store, name, join(live.walFolder, name)));
    }
    return retried(() => saveDraft(store, record));
  });
  await closeSession(id);
  return { draft };
}
