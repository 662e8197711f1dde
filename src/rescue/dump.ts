import { appendFile, rm, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { escapeIdentifier } from 'pg';
import { qualifiedName, quoted } from '../changes/names';
import type { Context } from '../cluster/context';
import { PgtideError } from '../errors';
import { findClient } from '../postgres/client-programs';
import { withConnection } from '../postgres/connection';
import { stopPostgres } from '../postgres/server';
import type { Journal } from '../restore/journal';
import type { Commit } from '../restore/plan/types';
import { connectLocked, nameBytes } from '../restore/replay/connect';
import { outputOf, preambleOf } from '../restore/scratch/collect';
import { useScratch } from '../restore/scratch/scratch-copy';
import { runDependent } from '../system/dependent-process';
import { diskOf } from '../system/disk';
import type { JobControl } from '../system/job-control';
import { formatBytes, listSome, printable } from '../text/format';
import { UnreadableSchema } from '../undo/schema/objects';
import { type DumpContents, findContents, warningsOf } from './contents';
import { type Destination, findDestination } from './destination';
import type { RescueRequest } from './request';
import { prepareWrapper } from './wrapper';

/** A finished dump, which lies with the scratch copy `id` until that is removed. */
export interface Dump {
  id: string;
  database: string;
  /** Those that were named; none for a whole database. */
  tables: string[];
  schemas: string[];
  /** How many partitions and children came with them. */
  partitions: number;
  format: RescueRequest['format'];
  bytes: number;
  lastKept: Commit | null;
  warnings: string[];
  /** A run that an earlier release began has neither. */
  destination?: Destination;
  /** Where the file can be loaded as it is. */
  fits?: { ownDatabase: boolean; emptyDatabase: boolean };
}

const RESERVE_BYTES = 2 ** 30;
const WATCH_EVERY_MS = 200;

async function dumpArguments(journal: Journal, { database, named, schemas, family }: DumpContents): Promise<string[]> {
  const { encoding, ...login } = await withConnection(connectLocked(journal, database), (connection) =>
    connection.row<{ user: string; port: string; encoding: string }>(
      `SELECT session_user AS "user", current_setting('port') AS port, current_setting('server_encoding') AS encoding`,
    ),
  );
  // Only a URL can carry a name that is not UTF-8.
  const escaped = (text: string | Buffer): string => Buffer.from(text).toString('hex').replace(/../g, '%$&');
  const parameters = Object.entries({
    ...login,
    host: journal.socketDir ?? '',
    dbname: await nameBytes(journal, database),
  });
  const connection = `postgresql://?${parameters.map(([key, value]) => `${key}=${escaped(value)}`).join('&')}`;
  // Within double quotes, nothing in a pattern has a meaning.
  const patterns =
    named.length > 0
      ? family.map(({ schema, name }) => `--table=${escapeIdentifier(schema)}.${escapeIdentifier(name)}`)
      : schemas.map((schema) => `--schema=${escapeIdentifier(schema)}`);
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

/** The disk may be the live cluster's, and a dump's size is not known beforehand. So it is stopped before it fills that. */
async function runDump(program: string, args: string[], file: string, job: JobControl): Promise<string> {
  await rm(file, { force: true });
  const reserve = Math.min(RESERVE_BYTES, (await diskOf(file)).freeBytes / 2);
  const nearlyFull = new AbortController();
  const watch = async (): Promise<void> => {
    if ((await diskOf(file)).freeBytes < reserve) nearlyFull.abort();
    job.progress({ doing: `Dumping: ${formatBytes((await stat(file)).size)}` });
  };
  const timer = setInterval(() => void watch().catch(() => undefined), WATCH_EVERY_MS);
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('PG')));
  const signal = AbortSignal.any([job.signal, nearlyFull.signal]);
  const { code, stderr } = await runDependent(program, [...args, `--file=${file}`], { env, signal });
  clearInterval(timer);
  job.signal.throwIfAborted();
  if (code === 0) return stderr;
  if (!nearlyFull.signal.aborted) throw new PgtideError('failed', `pg_dump failed: ${stderr || 'it was killed'}`);
  throw new PgtideError(
    'refused',
    `The dump was stopped, since it would have filled the disk of ${dirname(dirname(file))}.`,
    'Use --format custom, which is compressed, or name another disk as "folder" under "drill" in the configuration.',
  );
}

/** Dumps from the recovered scratch copy, and stops its server. Safe to repeat. */
export function dumpScratch(context: Context, { id, request }: { id: string; request: RescueRequest }): Promise<Dump> {
  return useScratch(context, id, async (journal) => {
    const { plan, pgdata, bin } = journal;
    const { format } = request;
    const program = await findClient(['pg_dump'], plan.system.major, [bin]);
    const contents = await findContents(journal, request);
    const file = outputOf(dirname(pgdata));
    const isPart = contents.named.length + contents.schemas.length > 0;
    const orNone = (error: unknown): null => {
      if (error instanceof UnreadableSchema) return null;
      throw error;
    };
    const wrapper = isPart ? await prepareWrapper(journal, contents, format === 'plain').catch(orNone) : null;
    const unread =
      isPart && !wrapper
        ? [`${new UnreadableSchema().message} The file holds no type or function that the tables need.`]
        : [];
    const destination = await findDestination(context.cluster, journal, contents, program);
    const args = [...(await dumpArguments(journal, contents)), `--format=${format}`];
    const said = await runDump(program, args, file, context.job);
    const bare = format === 'custom' ? wrapper : null;
    await writeFile(preambleOf(dirname(pgdata)), bare ? '' : (wrapper?.before ?? ''), { mode: 0o600 });
    if (!bare && wrapper) await appendFile(file, wrapper.after);
    await stopPostgres(pgdata, 'immediate');

    const { database, named, schemas, family } = contents;
    const lost = bare?.dependents.length
      ? [
          `This format holds no view or foreign key of other tables, which a plain dump would: ${printable(listSome(bare.dependents))}.`,
        ]
      : [];
    return {
      id,
      database,
      tables: named.map(qualifiedName),
      schemas: schemas.map(quoted),
      partitions: named.length > 0 ? family.length - named.length : 0,
      format,
      bytes: (await stat(file)).size + (await stat(preambleOf(dirname(pgdata)))).size,
      lastKept: plan.lastKept,
      warnings: [...plan.warnings, ...warningsOf(contents), ...lost, ...unread, ...(said ? [said] : [])],
      destination,
      fits: {
        ownDatabase: !bare?.ties.some((label) => !label.startsWith('CONSTRAINT')),
        emptyDatabase:
          !bare ||
          (bare.ties.length === 0 &&
            !schemas.includes('public') &&
            bare.needed.every((label) => label === 'SCHEMA public')),
      },
    };
  });
}
