import { open, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { escapeIdentifier } from 'pg';
import type { Context } from '../../archive/context';
import { PgtideError } from '../../errors';
import { findClient } from '../../postgres/clients';
import { stopPostgres } from '../../postgres/server';
import type { Journal } from '../../restore/journal';
import type { Commit } from '../../restore/plan/types';
import { connectLocked } from '../../restore/replay';
import { useScratch } from '../../restore/scratch';
import { scratchFolders } from '../../restore/scratch-folder';
import { unlessAbsent } from '../../system/files';
import { runTethered } from '../../system/tether';
import { formatBytes, plural, printable } from '../../text/format';
import { findDatabase, qualifiedName } from '../names';
import type { RescueRequest } from './plan';
import { chooseTables, listTables, type Table } from './tables';

/** A finished dump, which lies with the scratch copy `id` until that is removed. */
export interface Dump {
  id: string;
  database: string;
  /** Those that were named; none for a whole database. */
  tables: string[];
  /** How many partitions and children came with them. */
  partitions: number;
  format: RescueRequest['format'];
  bytes: number;
  lastKept: Commit | null;
  warnings: string[];
}

interface Subject {
  database: string;
  named: Table[];
  /** Every table that the dump holds. */
  family: Table[];
}

const DUMP = 'dump';
const CHUNK_BYTES = 8 * 2 ** 20;
const NAMES_SHOWN = 3;

async function findSubject(journal: Journal, { database, tables }: RescueRequest): Promise<Subject> {
  const rows = await (
    await connectLocked(journal)
  ).use((connection) =>
    connection.rows<{ name: string }>(
      'SELECT datname AS name FROM pg_database WHERE datallowconn AND datconnlimit <> -2',
    ),
  );
  const names = rows.map(({ name }) => name);
  const searched = database === undefined ? names : [findDatabase(names, database) ?? database];
  let all: Table[] = [];
  for (const name of searched) all = all.concat(await (await connectLocked(journal, name)).use(listTables));
  const chosen = tables.length > 0 ? chooseTables(all, tables) : { named: [], family: all };
  return { database: chosen.named[0]?.database ?? searched[0] ?? '', ...chosen };
}

async function dumpArguments(journal: Journal, { database, named, family }: Subject): Promise<string[]> {
  const { encoding, ...login } = await (
    await connectLocked(journal, database)
  ).use((connection) =>
    connection.row<{ user: string; port: string; encoding: string }>(
      `SELECT session_user AS "user", current_setting('port') AS port, current_setting('server_encoding') AS encoding`,
    ),
  );
  const connection = Object.entries({ ...login, host: journal.socketDir ?? '', dbname: database })
    .map(([key, value]) => `${key}='${value.replace(/['\\]/g, '\\$&')}'`)
    .join(' ');
  // Within double quotes, nothing in a pattern has a meaning.
  const patterns = (named.length > 0 ? family : []).map(
    ({ schema, name }) => `--table=${escapeIdentifier(schema)}.${escapeIdentifier(name)}`,
  );
  // Patterns are read in the dump's encoding.
  const needsUtf8 = encoding !== 'SQL_ASCII' && patterns.some((pattern) => /\P{ASCII}/u.test(pattern));
  return [
    '--no-password',
    `--dbname=${connection}`,
    '--strict-names',
    ...(needsUtf8 ? ['--encoding=UTF8'] : []),
    ...patterns,
  ];
}

function unloggedWarnings({ family }: Subject): string[] {
  const names = family.filter(({ unlogged }) => unlogged).map((table) => printable(qualifiedName(table)));
  if (names.length === 0) return [];
  const some = names.slice(0, NAMES_SHOWN).join(', ') + (names.length > NAMES_SHOWN ? ' and others' : '');
  return [`No recovery brings back the rows of ${plural(names.length, 'unlogged table')}: ${some}.`];
}

/** Dumps from the recovered scratch copy, and stops its server. Safe to repeat. */
export function dumpScratch(context: Context, { id, request }: { id: string; request: RescueRequest }): Promise<Dump> {
  const { job } = context;
  return useScratch(context, id, async (journal) => {
    const { plan, pgdata, bin } = journal;
    const { format } = request;
    const program = await findClient(['pg_dump'], plan.system.major, [bin]);
    const subject = await findSubject(journal, request);
    const file = join(dirname(pgdata), DUMP);
    const args = [...(await dumpArguments(journal, subject)), `--format=${format}`, `--file=${file}`];
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('PG')));
    const report = ({ size }: { size: number }): void => job.progress({ doing: `Dumping: ${formatBytes(size)}` });
    const meter = setInterval(() => void stat(file).then(report, () => undefined), 1000);
    const { code, stderr } = await runTethered(program, args, { env, signal: job.signal });
    clearInterval(meter);
    job.signal.throwIfAborted();
    if (code !== 0) throw new PgtideError('failed', `pg_dump failed: ${stderr || 'it was killed'}`);
    await stopPostgres(pgdata, 'immediate');

    const { database, named, family } = subject;
    return {
      id,
      database,
      tables: named.map(qualifiedName),
      partitions: named.length > 0 ? family.length - named.length : 0,
      format,
      bytes: (await stat(file)).size,
      lastKept: plan.lastKept,
      warnings: [...plan.warnings, ...unloggedWarnings(subject), ...(stderr ? [stderr] : [])],
    };
  });
}

/** The dump's next bytes, and at least one. It is read here so that root never opens a file that another user controls. */
export async function readDump(
  { cluster }: Context,
  { id, offset }: { id: string; offset: number },
): Promise<Uint8Array> {
  const folder = (await scratchFolders(cluster)).get(id);
  const handle = folder && (await unlessAbsent(open(join(folder, DUMP), 'r')));
  const read =
    handle && (await handle.read(Buffer.alloc(CHUNK_BYTES), 0, CHUNK_BYTES, offset).finally(() => handle.close()));
  if (read && read.bytesRead > 0) return read.buffer.subarray(0, read.bytesRead);
  throw new PgtideError('failed', 'The dump was removed before it was collected.', 'Run the command again.');
}
