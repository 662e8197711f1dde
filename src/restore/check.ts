import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf, PgtideError } from '../errors';
import { formatLsn, historyName, type Lsn, parseLsn, timelineOfName } from '../postgres/lsn';
import { versionOf } from '../postgres/versions';
import { readHistory } from '../repository/timelines';
import type { Job } from '../system/job';
import { plural, printable } from '../text/format';
import type { Journal } from './journal';
import { connectLocked } from './replay';
import { walFolderOf } from './wal';

const INVALID_DATABASE = -2;

/** Older versions open without complaint when the WAL runs out, so the position is checked whatever the server says. */
export function requirePosition({ plan }: Journal, stoppedAt: Lsn): void {
  const { endLsn, firstLost, target } = plan;
  if (stoppedAt < parseLsn(endLsn)) {
    throw new PgtideError('failed', `Replay ended at ${formatLsn(stoppedAt)}, short of the target at ${endLsn}.`);
  }
  if (firstLost && target.kind !== 'latest' && stoppedAt > parseLsn(firstLost.lsn)) {
    throw new PgtideError(
      'failed',
      `Replay went on to ${formatLsn(stoppedAt)}, past transaction ${firstLost.xid}, which was to be left out.`,
    );
  }
}

/** The new timeline's history file says where replay ended, even after the server has restarted. */
export async function readFork(journal: Journal): Promise<{ timeline: number; at: Lsn }> {
  const { sql } = versionOf(journal.plan.system.major);
  const file = await (await connectLocked(journal)).use((connection) => connection.value<string>(sql.walFile));
  const timeline = timelineOfName(file);
  const name = historyName(timeline);
  const fork =
    timeline > journal.plan.timeline && readHistory(name, await readFile(join(walFolderOf(journal), name))).at(-1);
  if (!fork) throw new PgtideError('failed', `The server opened on timeline ${timeline} without beginning a new one.`);
  return { timeline, at: fork.end };
}

/** 9.6 does not log hash indexes, so replay leaves them stale. */
async function rebuildHashIndexes(journal: Journal, database: string): Promise<number> {
  return (await connectLocked(journal, database)).use(async (connection) => {
    const indexes = await connection.rows<{ name: string }>(
      `SELECT c.oid::regclass::text AS name FROM pg_class c JOIN pg_am a ON a.oid = c.relam
       WHERE a.amname = 'hash' AND c.relpersistence = 'p'`,
    );
    await connection.rows('SET default_transaction_read_only = off');
    for (const { name } of indexes) await connection.rows(`REINDEX INDEX ${name}`);
    return indexes.length;
  });
}

async function countUnlogged(journal: Journal, database: string): Promise<number> {
  const sql = `(SELECT count(*)::int FROM pg_class WHERE relpersistence = 'u' AND relkind = 'r')`;
  return (await connectLocked(journal, database)).use((connection) => connection.value<number>(sql));
}

/** Connects to every database. Gives notes for the operator. */
export async function checkDatabases(journal: Journal, writable: boolean, job: Job): Promise<string[]> {
  const only = journal.request.copy?.scratch?.onlyDatabases;
  const databases = await (
    await connectLocked(journal)
  ).use((connection) =>
    connection.rows<{ oid: number; name: string; limit: number }>(
      'SELECT oid, datname AS name, datconnlimit AS "limit" FROM pg_database WHERE datallowconn ORDER BY datname',
    ),
  );
  const notes: string[] = [];
  for (const { oid, name, limit } of databases) {
    job.signal.throwIfAborted();
    if (only && !only.includes(oid)) continue;
    if (limit === INVALID_DATABASE) {
      notes.push(`Database ${printable(name)} was being dropped at this moment, and is not usable.`);
      continue;
    }
    const unlogged = await countUnlogged(journal, name).catch((error: unknown) => {
      throw new PgtideError('failed', `Database ${printable(name)} takes no connections. ${messageOf(error)}`);
    });
    if (unlogged > 0)
      notes.push(`Database ${printable(name)} has ${plural(unlogged, 'unlogged table')}, which no recovery refills.`);
    const rebuilt = writable && journal.plan.system.major < 10 ? await rebuildHashIndexes(journal, name) : 0;
    if (rebuilt > 0)
      notes.push(`Rebuilt ${plural(rebuilt, 'hash index', 'hash indexes')} in database ${printable(name)}.`);
  }
  return notes;
}

/** A transaction that was open at the target holds its locks until the recovery ends. */
export async function heldLocks(journal: Journal): Promise<string[]> {
  const sql = `(SELECT count(*)::int FROM pg_locks WHERE locktype = 'relation' AND mode = 'AccessExclusiveLock' AND granted)`;
  const count = await (await connectLocked(journal)).use((connection) => connection.value<number>(sql));
  if (count === 0) return [];
  return [
    `Transactions that were open at the target lock ${plural(count, 'relation')}; a query on one waits until you accept.`,
  ];
}
