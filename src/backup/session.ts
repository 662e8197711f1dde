import { join } from 'node:path';
import { storeTail } from '../archive/local-wal';
import { type Context, ownFolder } from '../cluster/context';
import { type LiveCluster, openLiveCluster } from '../cluster/open-store';
import { PgtideError, refused } from '../errors';
import { hintLogging } from '../postgres/control';
import { formatLsn } from '../postgres/lsn';
import type { BackupRecord } from '../repository/backups';
import { holdLease, type Lease, withLease } from '../repository/records/leases';
import { type Lock, tryLock } from '../system/lock';
import { toIso } from '../text/moment';
import { type BackupKind, recentReadAll } from './choose-parent';
import { describeBadPages } from './describe-bad-pages';
import type { Copied } from './files/copy';
import { finishBackup } from './files/finish';
import { findParent } from './find-parent';
import { beginLocalBackup } from './local';
import { retryDuringOutage } from './outage';
import { saveDraft, segmentsOf } from './publish';
import { beginRemoteBackup } from './remote/begin';
import type { RunningBackup } from './source';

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
  superuser: string | null;
  warnings: string[];
  lease: Lease;
  lock: Lock;
  copied?: Awaited<ReturnType<RunningBackup['copy']>>;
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
  const live = await openLiveCluster(context);
  const lock = await tryLock(ownFolder(live.home, 'locks', 'backup'));
  if (!lock)
    throw new PgtideError('busy', `Another backup of cluster ${cluster.name} is running.`, 'Wait for it to end.');
  try {
    const { complete, parent, warnings } = await findParent(context, live.store, options.kind);
    if (complete.some((backup) => backup.id === id)) throw refused(`Backup ${id} is complete already.`);
    const backups = parent ? [id, parent.id] : [id];
    const lease: Lease = { id, kind: 'backup', backups, fromLsn: formatLsn(live.redo) };
    await holdLease(live.store, lease);
    const source = await (live.remote ? beginRemoteBackup(context, live, id) : beginLocalBackup(context, live, id));
    const superuser = source.superuser ?? complete.at(-1)?.superuser ?? null;
    const readAllAt =
      parent && !options.readAll && !live.remote
        ? recentReadAll(complete, parent, cluster.backup.readAllEvery, Date.now())
        : null;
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
    const { source, parent, readAllAt, options } = session;
    const job = { ...context.job, signal: AbortSignal.any([context.job.signal, source.lost]) };
    const request = { id, parent, readAll: readAllAt === null, keepsParts: !options.readAll };
    session.copied = await source.copy({ ...context, job }, request);
    const { readBytes, keptParts, badPageCount } = session.copied;
    return { readBytes, keptParts, badPageCount };
  });
}

/** Ends the backup and stores all but its record. Gives the name of the draft that `publishDraft` takes. */
export async function stopBackup(context: Context, { id }: { id: string }): Promise<{ draft: string }> {
  const draft = await inSession(context, id, async (session) => {
    const { live, source, parent, copied, options, superuser, warnings } = session;
    if (!copied) throw sessionLost(id);
    const { store } = live;
    const ending = await source.end();
    const { launch } = ending;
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
      pgdata: live.remote ? launch.config.pgdata : live.pgdata,
      ...stored,
      hintLogging: hintLogging(ending.control),
      read: copied.read,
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
    if (!live.remote && source.kind !== 'primary')
      for (const name of await segmentsOf(live, record))
        await retried(() => storeTail(store, name, join(live.walFolder, name)));
    return retried(() => saveDraft(store, record));
  });
  await closeSession(id);
  return { draft };
}
