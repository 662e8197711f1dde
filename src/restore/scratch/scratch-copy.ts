// A disposable copy of the cluster, which only pgtide can reach. Each export is safe to repeat, and to kill.
import { readFile, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { escapeLiteral } from 'pg';
import type { Context } from '../../cluster/context';
import { reached, readJournals } from '../../cluster/journals';
import { isPgtideError, PgtideError } from '../../errors';
import { withConnection } from '../../postgres/connection';
import { logTail, stopPostgres } from '../../postgres/server';
import { releaseLease } from '../../repository/records/leases';
import { pollUntil } from '../../system/async';
import { unlessAbsent } from '../../system/files';
import { type Lock, processStamp, tryLock } from '../../system/lock';
import { beginRecovery } from '../begin';
import { isPartial } from '../files/left-out';
import { type Journal, openStoreOf } from '../journal';
import type { Goal, Plan } from '../plan/types';
import { connectLocked, usableDatabases } from '../replay/connect';
import { preparedIn } from '../replay/finish-database';
import { recoveryLog, startLocked, watchReplay } from '../replay/watch';
import type { ScratchContents } from '../request';
import { removeSocketDir } from '../settings/recovery-settings';
import {
  awaitRecovery,
  checkRecovery,
  clearWal,
  configureRecovery,
  copyWalBack,
  lockOut,
  placeControlFile,
  restoreData,
  setDataAside,
  startRecovery,
} from '../steps';
import { makeScratchFolder, requireHeadroom, scratchFolders } from './folder';
import { type MoveTo, replayStepwise, replayWhole } from './partial-replay';

/** How long a copy may lie unused between two steps before it is taken for a leftover. */
const ABANDONED_AFTER = 3600_000;

const UNTIL_STARTABLE = [
  setDataAside,
  restoreData,
  clearWal,
  copyWalBack,
  configureRecovery,
  lockOut,
  placeControlFile,
];

export interface ScratchRequest extends Goal, ScratchContents {
  /** `<job>-<run>`, eight hex digits each. A job has one run at a time, so its other copies are leftovers. */
  id: string;
  system?: string;
  /** A program is run from it, so take it only from a signed request. */
  bin?: string;
}

/** It holds no secret. */
export interface ScratchCopy {
  plan: Plan;
  notes: string[];
}

function dataOf(folder: string): string {
  return join(folder, 'data');
}

async function journalOf(folder: string): Promise<Journal | undefined> {
  return (await readJournals<Journal>(dataOf(folder))).at(-1);
}

function bootId(): string {
  return processStamp(process.pid)?.split('-')[0] ?? '';
}

/** The copy's server does not sync, so its files do not outlive a reboot. */
async function isFromThisBoot(folder: string): Promise<boolean> {
  return (await unlessAbsent(readFile(join(folder, 'used'), 'utf8'))) === bootId();
}

async function lockFolder({ job }: Context, folder: string): Promise<Lock> {
  return (await pollUntil(() => tryLock(join(folder, 'lock')), { signal: job.signal })) as Lock;
}

/** A job that is told to stop may never come back, so its server is not left running. */
async function whileInUse<T>(context: Context, folder: string, work: () => Promise<T>): Promise<T> {
  const lock = await lockFolder(context, folder);
  try {
    return await work();
  } finally {
    if (context.job.signal.aborted) await stopPostgres(dataOf(folder), 'immediate').catch(() => undefined);
    if (await isFromThisBoot(folder)) await writeFile(join(folder, 'used'), bootId(), { flag: 'r+' });
    await lock.release();
  }
}

/** The server first, and the journal last, since it names what lies outside the folder. */
async function empty({ cluster }: Context, folder: string): Promise<void> {
  await stopPostgres(dataOf(folder), 'immediate');
  const journal = await journalOf(folder).catch(() => undefined);
  if (journal) {
    await removeSocketDir(journal);
    // A lease that cannot be reached lapses.
    const store = await openStoreOf(cluster, journal).catch(() => null);
    if (store) await releaseLease(store, journal.id);
  }
  await rm(join(folder, 'used'), { force: true });
  await rm(dataOf(folder), { recursive: true, force: true });
}

async function remove(context: Context, folder: string, lock: Lock): Promise<void> {
  try {
    await empty(context, folder);
    await rm(folder, { recursive: true, force: true });
  } finally {
    await lock.release();
  }
}

/** Removes the copies that killed or terminated runs left, and none that is in use. Gives their number. */
export async function sweepScratch(context: Context, { id: own }: { id?: string }): Promise<number> {
  let swept = 0;
  for (const [id, folder] of await scratchFolders(context.cluster)) {
    const used = (await unlessAbsent(stat(join(folder, 'used')))) ?? (await unlessAbsent(stat(folder)));
    const superseded = own !== undefined && id.split('-')[0] === own.split('-')[0];
    if (id === own || !used || (!superseded && used.mtimeMs > Date.now() - ABANDONED_AFTER)) continue;
    const lock = await tryLock(join(folder, 'lock'));
    if (!lock) continue;
    await remove(context, folder, lock);
    swept++;
  }
  return swept;
}

/** Transactions that were prepared at the target would hold their locks for ever. */
async function rollBackPrepared(journal: Journal): Promise<void> {
  const anyPrepared = 'EXISTS (SELECT FROM pg_prepared_xacts)';
  if (!(await withConnection(connectLocked(journal), (connection) => connection.value(anyPrepared)))) return;
  for (const database of await usableDatabases(journal)) {
    await withConnection(connectLocked(journal, database), async (connection) => {
      await connection.rows('SET default_transaction_read_only = off');
      for (const gid of await preparedIn(connection)) await connection.rows(`ROLLBACK PREPARED ${escapeLiteral(gid)}`);
    });
  }
}

async function ensureRunning(folder: string, { job }: Context): Promise<Journal> {
  const journal = (await journalOf(folder)) as Journal;
  await startLocked(journal, job);
  await watchReplay(journal, false, job);
  return journal;
}

/** PostgreSQL's log goes with the copy, so a failure takes its last lines along. */
async function withServerLog(folder: string, error: unknown): Promise<unknown> {
  const journal = isPgtideError(error, 'failed') && (await journalOf(folder));
  const log = journal && (await logTail(recoveryLog(journal)));
  return log ? new PgtideError('failed', `${error.message} PostgreSQL said:\n${log}`, error.hint) : error;
}

/** Restores the files, so that the server can start, and then runs `work`. The caller holds the folder. */
async function restoreThen<T>(
  context: Context,
  folder: string,
  wanted: ScratchRequest,
  work: (journal: Journal) => Promise<T>,
): Promise<T> {
  const { id, target, timeline, backup, system, bin, onlyDatabases, onlyFiles, stepwise } = wanted;
  const to = dataOf(folder);
  const earlier = await journalOf(folder);
  // A partial copy's replay cannot be taken up again.
  const wasCutShort = earlier && isPartial(wanted) && reached(earlier, 'configured') && !reached(earlier, 'recovered');
  if (wasCutShort || !(await isFromThisBoot(folder))) {
    await empty(context, folder);
    await writeFile(join(folder, 'used'), bootId());
  }
  const fresh = !(await journalOf(folder));
  const copy = { to, scratch: { onlyDatabases, onlyFiles, stepwise } };
  const request = { target, timeline, backup, system, bin, copy, skipRehearsal: stepwise };
  const { plan } = await beginRecovery(context, { id, request });
  if (fresh) await requireHeadroom(context.cluster, folder, plan.diskBytes);
  try {
    for (const step of UNTIL_STARTABLE) await step(context, { id, to });
    return await work((await journalOf(folder)) as Journal);
  } catch (error) {
    throw await withServerLog(folder, error);
  }
}

/** Runs `work` in the job's private folder, which lasts until `removeScratch`. No sweep touches it meanwhile. */
export async function inScratchFolder<T>(
  context: Context,
  id: string,
  work: (folder: string) => Promise<T>,
): Promise<T> {
  await sweepScratch(context, { id });
  const folder = await makeScratchFolder(context.cluster, id);
  return whileInUse(context, folder, () => work(folder));
}

/** Recovers the copy and leaves it running, out of recovery. Whatever the outcome, call `removeScratch` afterwards. */
export function recoverScratch(context: Context, wanted: ScratchRequest): Promise<ScratchCopy> {
  return inScratchFolder(context, wanted.id, (folder) =>
    restoreThen(context, folder, wanted, async (startable) => {
      const name = { id: wanted.id, to: startable.pgdata };
      if (isPartial(wanted) && !reached(startable, 'recovered')) await replayWhole(context, startable);
      for (const step of [startRecovery, awaitRecovery, checkRecovery]) await step(context, name);
      const journal = await ensureRunning(folder, context);
      await rollBackPrepared(journal);
      return { plan: journal.plan, notes: [...new Set(journal.notes)] };
    }),
  );
}

/** Makes a partial copy in a folder that the caller holds, lets `work` step through its replay, and removes it. */
export async function stepThroughScratch<T>(
  context: Context,
  folder: string,
  wanted: ScratchRequest & { database: number },
  work: (moveTo: MoveTo) => Promise<T>,
): Promise<T> {
  try {
    return await restoreThen(context, folder, { ...wanted, stepwise: true }, (journal) =>
      replayStepwise(context, journal, wanted.database, work),
    );
  } finally {
    await empty(context, folder);
  }
}

/** The plan of a copy whose recovery has begun. */
export async function scratchPlan({ cluster }: Context, id: string): Promise<Plan | null> {
  const folder = (await scratchFolders(cluster)).get(id);
  return (folder && (await journalOf(folder))?.plan) || null;
}

/** Runs `work` on a recovered copy, which `connectLocked(journal, database)` reaches. No sweep touches it meanwhile. */
export async function useScratch<T>(context: Context, id: string, work: (journal: Journal) => Promise<T>): Promise<T> {
  const folder = (await scratchFolders(context.cluster)).get(id);
  const gone = new PgtideError('failed', 'The scratch copy did not outlast an interruption.', 'Run the command again.');
  if (!folder) throw gone;
  return whileInUse(context, folder, async () => {
    const journal = (await isFromThisBoot(folder)) && (await journalOf(folder));
    if (!journal || !reached(journal, 'checked')) throw gone;
    return work(await ensureRunning(folder, context));
  });
}

/** Stops the copy's server, and removes its lease and its files. */
export async function removeScratch(context: Context, { id }: { id: string }): Promise<void> {
  const folder = (await scratchFolders(context.cluster)).get(id);
  if (folder) await remove(context, folder, await lockFolder(context, folder));
  await sweepScratch(context, { id });
}
