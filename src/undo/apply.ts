// The steps of an undo that work on the running server. Each leaves a report in the job's scratch folder.
import { createReadStream } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Context } from '../cluster/context';
import { isPgtideError, PgtideError, refused } from '../errors';
import { type Connection, withConnection } from '../postgres/connection';
import { outputOf } from '../restore/scratch/collect';
import { inScratchFolder } from '../restore/scratch/scratch-copy';
import { writeDurably } from '../system/files';
import { isLockFailure, withLocks } from './locks';
import { commitOnce, type LiveHistory, openLiveHistory, requireNotUndone } from './once';
import { planUndo, type UndoPlan } from './plan';
import { openDatabase, type Present, readPresent, readTables } from './present';
import { IMAGES_FILE, type Past, readPastFile } from './past-file';
import { type Findings, readFindings } from './report';
import { copyImages, CREATE_IMAGES } from './rows/staging';
import { SESSION, writeScript } from './script';
import { planSideSchema } from './side-schema';
import { setSql } from './sql';
import { subjectOf } from './subject';
import type { UndoOutcome, UndoReport } from './types';

const REPORT_FILE = 'report.json';
/** If pgtide dies or hangs, the server lets the locks go. */
const UNATTENDED = setSql({ client_connection_check_interval: '1s', idle_in_transaction_session_timeout: '60s' });

interface Attempt {
  context: Context;
  folder: string;
  past: Past;
  history: LiveHistory;
  session: Connection;
  /** Outside the transaction. */
  other: Connection;
  present: Present;
  plan: UndoPlan;
  report: (findings: Findings) => UndoReport;
}

async function runAll(
  { session, context }: Pick<Attempt, 'session' | 'context'>,
  statements: string[],
  doing: string,
): Promise<void> {
  context.job.progress({ doing });
  for (const sql of statements) await session.rows(sql);
}

function restoredBy({ undos }: LiveHistory): number[] {
  return undos.flatMap(({ restored }) => restored);
}

/** What PostgreSQL says of a statement may quote a row, so it goes into the report, and never into an error. */
function findingsOfRefusal(error: unknown, { warnings }: UndoPlan): Findings {
  const {
    code = '',
    message,
    detail,
    severity,
    where = '',
  } = error as { code?: string; message: string; detail?: string; severity?: string; where?: string };
  if (isPgtideError(error) || !severity) throw error;
  if (isLockFailure(error) || /^(08|40|53|57|58)/.test(code)) {
    const hint = 'Run the command again. An undo is applied whole or not at all, and never twice.';
    throw new PgtideError('unavailable', `PostgreSQL broke the undo off: ${message}.`, hint);
  }
  const inFunction = /^(42883|42P01|42704)$/.test(code) && /function (?!inline_code_block)(\S+)/.exec(where)?.[1];
  const reason = [
    `PostgreSQL refused it: ${message}`,
    detail?.replace(/\.$/, ''),
    inFunction &&
      `If the function ${inFunction} relies on search_path, give it its own with ALTER FUNCTION ... SET search_path`,
  ]
    .filter(Boolean)
    .join('. ');
  return {
    tables: [],
    samples: [],
    warnings,
    conflicts: [{ object: 'The undo', row: null, reason, skippable: false }],
    conflictCount: 1,
  };
}

/** Opens a transaction with the images loaded, and runs `work`. Whatever that does not commit is rolled back. */
async function attempt(
  context: Context,
  folder: string,
  past: Past,
  history: LiveHistory,
  work: (attempt: Attempt) => Promise<UndoReport>,
): Promise<UndoReport> {
  const { request } = past;
  if (request.into === undefined) requireNotUndone(history.undos, { undone: past.undone, tables: past.chosen });
  const { name, connect } = await openDatabase(context.cluster, past.database);
  const inSession = async (session: Connection, other: Connection): Promise<UndoReport> => {
    await runAll(
      { session, context },
      [...SESSION, UNATTENDED, 'BEGIN ISOLATION LEVEL READ COMMITTED'],
      "Reading today's schema",
    );
    const present = await readPresent(session, past, restoredBy(history));
    const plan = request.into === undefined ? planUndo(past, present) : planSideSchema(past, present, request.into);
    const report = (findings: Findings): UndoReport => ({
      ...{
        applied: false,
        xid: null,
        database: name,
        undone: past.undone.map(({ xid }) => xid),
        objects: plan.objects,
        ...findings,
      },
      blocked: findings.conflicts.some(({ skippable }) => !skippable || !request.skipConflicts),
      lockedMs: null,
    });
    try {
      await runAll({ session, context }, [CREATE_IMAGES], 'Loading the old rows');
      await session.copyIn(copyImages(past.encoding), createReadStream(join(folder, IMAGES_FILE)));
      await runAll({ session, context }, plan.stage, 'Loading the old rows');
      return await work({ context, folder, past, history, session, other, present, plan, report });
    } catch (error) {
      context.job.signal.throwIfAborted();
      return report(findingsOfRefusal((error as Error).cause ?? error, plan));
    }
  };
  return withConnection(connect(), (other) =>
    withConnection(connect(), async (session) => {
      // Closing the connection would not end a statement that is under way.
      const pid = await session.value<number>('pg_backend_pid()');
      const cancel = (): void => void other.value('pg_terminate_backend($1)', [pid]).catch(() => undefined);
      context.job.signal.throwIfAborted();
      context.job.signal.addEventListener('abort', cancel);
      return inSession(session, other).finally(() => context.job.signal.removeEventListener('abort', cancel));
    }),
  );
}

async function check(attempt: Attempt): Promise<UndoReport> {
  const { session, plan, past, report } = attempt;
  await runAll(attempt, plan.check, "Comparing with today's rows");
  return report(await readFindings(session, plan, past.encoding));
}

function isReady({ blocked, tables, objects }: UndoReport): boolean {
  return !blocked && tables.length + objects.length > 0;
}

function saveReport(folder: string, report: UndoReport): Promise<void> {
  return writeDurably(join(folder, REPORT_FILE), JSON.stringify(report));
}

async function loadReport(folder: string): Promise<UndoReport> {
  return JSON.parse(await readFile(join(folder, REPORT_FILE), 'utf8')) as UndoReport;
}

async function conclude(id: string, folder: string, report: UndoReport): Promise<UndoOutcome> {
  await saveReport(folder, report);
  return { id, applied: report.applied, xid: report.xid, subject: subjectOf(report), ready: isReady(report) };
}

/** Finds what the undo would do. It locks no table against writes, and writes only temporary tables. */
export function previewUndo(context: Context, { id }: { id: string }): Promise<UndoOutcome> {
  return inScratchFolder(context, id, async (folder) => {
    const past = await readPastFile(folder);
    const report = await attempt(context, folder, past, await openLiveHistory(context), async (open) => {
      const found = await check(open);
      await open.session.rows('ROLLBACK');
      if (past.request.writesScript)
        await writeScript(outputOf(folder), join(folder, IMAGES_FILE), past, open.plan, found.database);
      return found;
    });
    return conclude(id, folder, report);
  });
}

async function write(attempt: Attempt): Promise<UndoReport> {
  const { session, past, history, present, plan, folder } = attempt;
  const lockedAt = Date.now();
  const tables = await readTables(session, past, restoredBy(history));
  if (JSON.stringify({ ...present, ...tables }) !== JSON.stringify(present))
    throw new PgtideError(
      'unavailable',
      'A table was altered while the undo waited for its locks.',
      'Run the command again.',
    );
  const report = await check(attempt);
  if (!isReady(report)) return report;
  await runAll(attempt, plan.write, 'Writing');

  const applied = (xid: number): UndoReport => ({ ...report, applied: true, xid, lockedMs: Date.now() - lockedAt });
  const isMerged = past.request.into === undefined;
  const restored = isMerged ? plan.merges.filter(({ now }) => !now).map(({ oid }) => oid) : [];
  const record = { id: past.requestId, undone: isMerged ? past.undone : [], tables: past.chosen, restored };
  return applied(await commitOnce(history.live, attempt, record, (xid) => saveReport(folder, applied(xid))));
}

/** Applies all of it in one transaction, or nothing. Safe to repeat: an attempt that has committed is only reported. */
export function applyUndo(
  context: Context,
  { id, requestId }: { id: string; requestId: string },
): Promise<UndoOutcome> {
  return inScratchFolder(context, id, async (folder) => {
    const past = await readPastFile(folder);
    if (past.requestId !== requestId)
      throw refused('That confirmation was given for another undo.', 'Run the command again.');
    const history = await openLiveHistory(context);
    if (history.undos.some((undo) => undo.id === requestId)) return conclude(id, folder, await loadReport(folder));
    const work = (open: Attempt): Promise<UndoReport> =>
      withLocks(open.session, open.plan.locks, context.job, () => write(open));
    return conclude(id, folder, await attempt(context, folder, past, history, work));
  });
}

/** For the command, since a report holds row values. */
export function readUndoReport(context: Context, { id }: { id: string }): Promise<UndoReport> {
  return inScratchFolder(context, id, loadReport);
}
