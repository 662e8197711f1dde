// What replay leaves in a database that the operator must know of, or that would harm the world outside.
import { escapeIdentifier, escapeLiteral } from 'pg';
import type { Connection } from '../../postgres/connection';
import type { Database } from '../../postgres/databases';
import { listSome, plural, printable } from '../../text/format';
import { isPartial } from '../files/left-out';
import { type Journal, mayLoseCommits } from '../journal';
import { handleSequences } from './sequences';

const OF_THIS_DATABASE = '(SELECT oid FROM pg_database WHERE datname = current_database())';

export async function preparedIn(connection: Connection): Promise<string[]> {
  const sql = 'SELECT gid FROM pg_prepared_xacts WHERE database = current_database() ORDER BY prepared';
  return (await connection.rows<{ gid: string }>(sql)).map(({ gid }) => gid);
}

async function notePrepared(connection: Connection, where: string): Promise<string[]> {
  const gids = (await preparedIn(connection)).map((gid) => printable(escapeLiteral(gid)));
  if (gids.length === 0) return [];
  return [
    `In ${where}, ${plural(gids.length, 'transaction is', 'transactions are')} still prepared, with locks held: ${listSome(gids)}. ` +
      `Connect to that database and decide each, for example with: ROLLBACK PREPARED ${gids[0]}; or COMMIT PREPARED ${gids[0]};`,
  ];
}

/** What to do about a subscription that pgtide has disabled. `name` is quoted. */
export function subscriptionAdvice(name: string): string {
  return (
    `To get the missing changes, drop each subscription, empty its tables and create it anew. To go on without them, run: ` +
    `ALTER SUBSCRIPTION ${name} ENABLE; While it is disabled, the publisher keeps its WAL.`
  );
}

/** The publisher's slot has not gone back, so a subscription that went on would skip what the recovery left out. */
async function handleSubscriptions(
  journal: Journal,
  connection: Connection,
  where: string,
  writable: boolean,
): Promise<string[]> {
  const { copy } = journal.request;
  if (journal.plan.system.major < 10 || (!copy && !(writable && mayLoseCommits(journal)))) return [];
  const rows = await connection.rows<{ name: string }>(
    `SELECT subname AS name FROM pg_subscription WHERE subdbid = ${OF_THIS_DATABASE} ORDER BY 1`,
  );
  const names = rows.map(({ name }) => escapeIdentifier(name));
  if (names.length === 0) return [];
  for (const name of writable ? names : []) await connection.rows(`ALTER SUBSCRIPTION ${name} DISABLE`);
  const these = `these subscriptions in ${where}: ${listSome(names.map(printable))}`;
  const advice = subscriptionAdvice(printable(names[0]!));
  if (!copy)
    return [
      `The publisher will not send again what this recovery left out, so pgtide has disabled ${these}. ${advice}`,
    ];
  return [
    `The copy does not run ${these}. Each shares its slot on the publisher with the source, so do not enable or drop one while the source lives. ` +
      `If this copy becomes production, its tables lack whatever the source received later. ${writable ? advice : ''}`.trimEnd(),
  ];
}

/** 9.6 does not log hash indexes, so replay leaves them stale. */
async function rebuildHashIndexes(connection: Connection, where: string): Promise<string[]> {
  const indexes = await connection.rows<{ name: string }>(
    `SELECT c.oid::regclass::text AS name FROM pg_class c JOIN pg_am a ON a.oid = c.relam
     WHERE a.amname = 'hash' AND c.relpersistence = 'p'`,
  );
  for (const { name } of indexes) await connection.rows(`REINDEX INDEX ${name}`);
  return indexes.length > 0 ? [`Rebuilt ${plural(indexes.length, 'hash index', 'hash indexes')} in ${where}.`] : [];
}

/** Adds to `notes` as it goes, so a failure loses none. Safe to repeat. */
export async function finishDatabase(
  journal: Journal,
  connection: Connection,
  database: Database,
  writable: boolean,
  notes: string[],
): Promise<void> {
  const name = printable(database.name);
  const where = `database ${name}`;
  const unlogged = await connection.value<number>(
    `(SELECT count(*)::int FROM pg_class WHERE relpersistence = 'u' AND relkind = 'r')`,
  );
  if (unlogged > 0)
    notes.push(`Database ${name} has ${plural(unlogged, 'unlogged table')}, which no recovery refills.`);
  // A prepared transaction never gives up its locks, and users' event triggers must not fire.
  await connection.rows(
    `SET lock_timeout = '2s'; SET default_transaction_read_only = off; SET session_replication_role = replica`,
  );
  if (!journal.request.copy?.scratch) {
    notes.push(...(await handleSubscriptions(journal, connection, where, writable)));
    notes.push(...(await notePrepared(connection, where)));
    if (writable) notes.push(...(await handleSequences(journal, connection, database)));
  }
  if (writable && journal.plan.system.major < 10 && !isPartial(journal.request.copy?.scratch))
    notes.push(...(await rebuildHashIndexes(connection, where)));
}
