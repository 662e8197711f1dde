import { randomBytes } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { awaitArchived } from '../archive/backlog';
import { awaitStreamed } from '../archive/remote/await-streamed';
import type { Context } from '../cluster/context';
import { type LiveCluster, openLiveCluster, openStore } from '../cluster/open-store';
import { PgtideError } from '../errors';
import { nameOn } from '../history/follow-wal';
import { proveBackup, verdictsOf } from '../history/prove-backup';
import { historyName, parseLsn, segmentOf, segmentStart } from '../postgres/lsn';
import { lineageOf } from '../postgres/timeline-history';
import {
  backupFolder,
  type BackupRecord,
  backupSchema,
  publishBackup,
  readBackup,
  segmentsOfBackup,
} from '../repository/backups';
import { damaged } from '../repository/damaged';
import { type AskEarly, inOneLook } from '../repository/one-look';
import { checkBackup } from '../repository/read-backup/read';
import { releaseLease, withLease } from '../repository/records/leases';
import { readHistory } from '../repository/records/timelines';
import { type Flaw, saveVerdict, type Verdict } from '../repository/records/verdicts';
import { type Store, withoutFallback } from '../repository/store';
import { getWal, listWalAround, OTHER_HISTORY_HINT } from '../repository/wal';
import { pollUntil } from '../system/async';
import { unlessAbsent } from '../system/files';
import type { JobControl } from '../system/job-control';
import { type BackupInfo, infoOf } from './list';

export interface DraftName {
  id: string;
  draft: string;
}

/** A backup's record waits in the repository until its WAL is there, so that any worker process can publish it. */
export async function saveDraft(store: Store, record: BackupRecord): Promise<string> {
  const draft = randomBytes(4).toString('hex');
  await store.putRecord(draftKey({ id: record.id, draft }), record);
  return draft;
}

function draftKey({ id, draft }: DraftName): string {
  return `${backupFolder(id)}draft-${draft}.json`;
}

async function readDraft(store: Store, name: DraftName): Promise<BackupRecord> {
  const record = await store.getRecord(draftKey(name), (value) => backupSchema.parse(value));
  if (!record) throw damaged(draftKey(name), 'it is missing');
  return record;
}

/** The segments without which a backup is not consistent. A standby may change timeline on the way. */
export async function segmentsOf(live: LiveCluster, backup: BackupRecord): Promise<string[]> {
  const { store } = live;
  const name = historyName(backup.timeline);
  const history = live.remote
    ? (await getWal(store, name))?.bytes
    : await unlessAbsent(readFile(join(live.walFolder, name)));
  const lineage = lineageOf(backup.timeline, history ? readHistory(name, history) : []);
  const [first, last] = segmentsOfBackup(backup, store.system);
  return Array.from({ length: last - first + 1 }, (_, index) => nameOn(store, lineage, first + index));
}

async function missingSegments(live: LiveCluster, backup: BackupRecord): Promise<string[]> {
  const names = await segmentsOf(live, backup);
  const size = live.store.system.segmentSize;
  const stored = await listWalAround(live.store, names);
  const lastByte = parseLsn(backup.stopLsn) - 1n;
  const inLast = Number(lastByte - segmentStart(segmentOf(lastByte, size), size)) + 1;
  const enough = stored.filter(
    ({ kind, name, length = 0 }) => kind === 'segment' || length >= (name === names.at(-1) ? inLast : size),
  );
  const present = new Set(enough.map(({ name }) => name));
  return names.filter((name) => !present.has(name));
}

function lacksWal(id: string, name: string): PgtideError {
  return new PgtideError(
    'failed',
    `Backup ${id} cannot be restored without WAL segment ${name}, which did not reach the repository.`,
    'Check that the primary archives here with "pgtide check", then take the backup again.',
  );
}

/** Waits until every segment from the backup's start to its end is in the repository. */
export async function awaitBackupWal(context: Context, name: DraftName): Promise<void> {
  const { cluster, job } = context;
  const live = await openLiveCluster(context);
  const backup = await readDraft(live.store, name);
  const { id, startLsn: fromLsn, needs } = backup;
  const timeoutMs = cluster.monitor.stalledAfter;
  await withLease(live.store, { id, kind: 'backup', backups: [id, ...needs], fromLsn }, async () => {
    if (live.remote) await awaitStreamed(context, live, timeoutMs);
    else if (backup.source === 'primary') {
      return awaitArchived(live, await segmentsOf(live, backup), timeoutMs, job);
    }
    let lacking: string | undefined;
    const isAllThere = async (): Promise<boolean> => !(lacking = (await missingSegments(live, backup))[0]);
    await pollUntil(isAllThere, { timeoutMs: live.remote ? 0 : timeoutMs, signal: job.signal });
    if (lacking) throw lacksWal(id, lacking);
  });
}

const REMEDIES: Record<Flaw['cause'], string> = {
  timing: 'Take the backup again, at a time when that does not happen.',
  'other-history': OTHER_HISTORY_HINT,
  settings: 'Change that setting, restart the server, and take the backup again.',
  damage: "Check the server's disk, and take the backup again.",
};

/** Gives the backup's record; and its verdict, unless it is published already. */
async function proveDraft(
  live: LiveCluster,
  name: DraftName,
  job: JobControl,
  askEarly: AskEarly,
): Promise<{ backup: BackupRecord; verdict?: Verdict }> {
  const { store } = live;
  askEarly(() => readDraft(store, name));
  const published = await readBackup(store, name.id);
  if (published) return { backup: published };
  const backup = await readDraft(store, name);
  askEarly(async () => getWal(store, (await segmentsOf(live, backup))[0]!));
  const proving = proveBackup(withoutFallback(store), backup, job);
  // A missing part or segment explains its failure better than it does itself.
  proving.catch(() => undefined);
  const [[lacking]] = await Promise.all([missingSegments(live, backup), checkBackup(store, backup)]);
  if (lacking) throw lacksWal(backup.id, lacking);
  return { backup, verdict: await proving };
}

/**
 * Writes `backup.json`, having seen that every part is there and proved the backup from its WAL. Safe to repeat.
 * `spoilt` means that starting again may cure it.
 */
export async function publishDraft(context: Context, name: DraftName): Promise<BackupInfo> {
  const { job } = context;
  const live = await openLiveCluster(context);
  const { store } = live;
  const { backup, verdict } = await inOneLook(store, (seen, askEarly) =>
    proveDraft({ ...live, store: seen }, name, job, askEarly),
  );
  const dropDraft = (): Promise<void> => store.remove([draftKey(name)]).catch(() => undefined);
  if (verdict?.flaw) {
    const { cause, text } = verdict.flaw;
    await dropDraft();
    const message = `Backup ${backup.id} would not restore, and is not kept. ${text}`;
    throw new PgtideError(cause === 'timing' ? 'spoilt' : 'refused', message, REMEDIES[cause]);
  }
  if (verdict) await publishBackup(store, backup);
  const judged = verdict ? saveVerdict(store, verdict) : verdictsOf(store, [backup], { job });
  await Promise.all([judged, dropDraft(), releaseLease(store, name.id)]);
  return infoOf(backup);
}

/** Removes what an unfinished backup stored. What cannot be removed now, expiry sweeps later. */
export async function discardBackup({ cluster }: Context, { id }: { id: string }): Promise<void> {
  const store = await openStore(cluster);
  const objects = await store.list(backupFolder(id));
  // A published backup stays, even if its record is unreadable.
  if (!objects.some(({ key }) => key.endsWith('/backup.json'))) {
    await store.remove(objects.map(({ key }) => key)).catch(() => undefined);
  }
  await releaseLease(store, id);
}
