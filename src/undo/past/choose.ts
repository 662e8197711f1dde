// From a request to the transactions that it means, and a backup from before all of them.
import { requireFollowed } from '../../changes/find';
import { CatalogFollower } from '../../changes/follow-catalog';
import { isNamed, type KnownName, type NamedTable, qualifiedName } from '../../changes/names';
import { contentsFor, NeededFiles } from '../../changes/needed-files';
import { openSource } from '../../changes/source';
import type { Context } from '../../cluster/context';
import { PgtideError, refused } from '../../errors';
import { backupsOn } from '../../history/follow-wal';
import { knownTimelines, lineageTo } from '../../history/inventory';
import type { WalReader } from '../../history/wal-reader';
import { type Lsn, parseLsn, segmentOf } from '../../postgres/lsn';
import { type Lineage, sharedUntil } from '../../postgres/timeline-history';
import type { TransactionEnd } from '../../postgres/wal/types';
import type { BackupRecord } from '../../repository/backups';
import type { ScratchContents } from '../../restore/request';
import { listSome, printable } from '../../text/format';
import { formatMoment, fromIso } from '../../text/moment';
import type { UndoRequest } from '../types';
import { findCommits, namedXids } from './commits';
import { survey, type Surveyed } from './survey';

/** `lsn` and `end` are those of its commit record. */
export type Transaction = Surveyed & { lsn: Lsn; end: Lsn };

export interface Choice {
  backup: BackupRecord;
  /** In commit order. Never empty. */
  transactions: Transaction[];
  database: number;
  names: Map<number, NamedTable>;
  /** The relations that `--table` chose; null for all. */
  tables: Set<number> | null;
  /** What a partial copy must hold for them. */
  contents: ScratchContents;
  /** The names of the database's other unlogged tables, whose changes no WAL shows. */
  unlogged: string[];
}

/** The tables whose rows a transaction changed. */
export function tablesOf({ files, whole }: Transaction): number[] {
  return [...new Set([...files.values(), ...whole.map(({ oid }) => oid)])];
}

const SEE_CHANGES = '"pgtide changes" lists the destructive transactions.';

async function surveyAll(
  context: Context,
  reader: WalReader,
  run: { lineage: Lineage; backup: BackupRecord },
  commits: TransactionEnd[],
): Promise<{ transactions: Transaction[]; follower: CatalogFollower; needed: NeededFiles }> {
  const to = commits.at(-1)!.end;
  const source = await openSource(context, reader, {
    ...run,
    lastSegment: segmentOf(to - 1n, reader.store.system.segmentSize),
  });
  const byXid = new Map(commits.map((commit) => [commit.xid, commit]));
  const [needed, transactions] = [new NeededFiles(), [] as Transaction[]];
  const follower = new CatalogFollower(source, {
    to,
    tables: {
      minRows: Infinity,
      xids: new Set(byXid.keys()),
      async onEnd(ended, catalog) {
        await needed.note(ended, catalog);
        const commit = byXid.get(ended.xid);
        if (commit?.lsn === ended.lsn)
          transactions.push({ ...(await survey(ended, catalog)), lsn: commit.lsn, end: commit.end });
      },
    },
  });
  await requireFollowed(follower, to);
  return { transactions, follower, needed };
}

export function labelOf(table: NamedTable | undefined): string {
  return table?.name ? qualifiedName(table as KnownName) : 'a table without a name';
}

/** Applies `--like` and `--table`. Pure. */
export function narrow(all: Transaction[], request: UndoRequest): Pick<Choice, 'transactions' | 'names' | 'tables'> {
  const shapes = new Set(
    all.filter(({ xid }) => request.like.includes(xid)).map(({ database, shape }) => `${database} ${shape}`),
  );
  const alike = all.filter(
    ({ xid, database, shape }) =>
      shapes.size === 0 || request.like.includes(xid) || (shape !== '' && shapes.has(`${database} ${shape}`)),
  );
  const names = new Map(alike.toReversed().flatMap((transaction) => [...transaction.names]));
  if (request.tables.length === 0) return { transactions: alike, names, tables: null };

  const tables = new Set<number>();
  for (const text of request.tables) {
    const fitting = [...names].filter(([, table]) => table.name !== null && isNamed(table, text));
    const meant = new Set(
      fitting.map(([, table]) =>
        labelOf(
          [table, ...table.parents].map((name) => ({ ...name, parents: [] })).findLast((name) => isNamed(name, text)),
        ),
      ),
    );
    if (meant.size > 1)
      throw new PgtideError(
        'usage',
        `The name ${printable(text)} fits ${printable([...meant].join(', '))}.`,
        'Give its schema too.',
      );
    if (fitting.length === 0) {
      const written = new Set(alike.flatMap(tablesOf));
      const others = printable(
        listSome(
          [...written].map((oid) => labelOf(names.get(oid))),
          10,
        ),
      );
      throw refused(
        `Those transactions changed no table named ${printable(text)}.`,
        others ? `They changed: ${others}.` : SEE_CHANGES,
      );
    }
    for (const [oid] of fitting) tables.add(oid);
  }
  const transactions = alike
    .filter((transaction) => [...transaction.names.keys()].some((oid) => tables.has(oid)))
    .map((transaction) => ({
      ...transaction,
      files: new Map([...transaction.files].filter(([, oid]) => tables.has(oid))),
      whole: transaction.whole.filter(({ oid }) => tables.has(oid)),
      unlogged: transaction.unlogged.filter((oid) => tables.has(oid)),
      refreshed: transaction.refreshed.filter((oid) => tables.has(oid)),
      largeObjects: null,
    }));
  return { transactions, names, tables };
}

function databaseOf(transactions: Transaction[]): number {
  const dropping = transactions.find(({ dropsDatabase }) => dropsDatabase);
  if (dropping) {
    const hint = `Get it back with: pgtide rescue --database NAME --before ${dropping.xid} --out FILE`;
    throw refused(`Transaction ${dropping.xid} dropped a whole database, which undo cannot put back.`, hint);
  }
  const unexplained = transactions.find(({ isUnexplained }) => isUnexplained);
  if (unexplained) {
    const message = `Transaction ${unexplained.xid} wrote to a file that neither the backup nor the WAL has a name for.`;
    throw refused(message, 'Run "pgtide verify". "pgtide restore --to" makes a copy from before it.');
  }
  const [database, another] = new Set(transactions.flatMap(({ database }) => database ?? []));
  if (another)
    throw refused('Those transactions are of several databases.', 'Undo those of each database by themselves.');
  if (database) return database;
  throw refused(
    'That changed nothing within a database, and undo does not cover roles, databases or tablespaces.',
    SEE_CHANGES,
  );
}

function lineageFor({ inventory }: WalReader, timeline: number): Lineage {
  if (timeline === 1 || knownTimelines(inventory).includes(timeline)) return lineageTo(inventory, timeline);
  throw new PgtideError(
    'usage',
    `There is no timeline ${timeline}.`,
    `There are: ${knownTimelines(inventory).join(', ')}.`,
  );
}

/** Tries the backups from the newest down, until one has all the WAL that the transactions wrote after it. `unfit` ones are passed over. */
export async function choose(
  context: Context,
  reader: WalReader,
  live: Lineage,
  request: UndoRequest,
  unfit: string[],
): Promise<Choice> {
  const { inventory } = reader;
  const lineage = request.timeline === undefined ? live : lineageFor(reader, request.timeline);
  const parted = sharedUntil(lineage, live);
  let problem = refused('There is no backup from before that.', '"pgtide list" shows the backups.');
  const backups = backupsOn(inventory, lineage).filter(({ id }) => !unfit.includes(id));
  for (const backup of backups.toReversed()) {
    if (request.span && fromIso(backup.stoppedAt) > fromIso(request.span.since)) continue;
    const { commits, broken } = await reader.run(findCommits(inventory, lineage, parseLsn(backup.startLsn), request));
    const found = new Set(commits.map(({ xid }) => xid));
    const missing = namedXids(request).find((xid) => !found.has(xid));
    if (broken && (request.span || missing !== undefined || request.xids.some(([first, last]) => last > first + 1)))
      throw refused(`The WAL since backup ${backup.id} cannot be read to its end: ${broken}.`, 'Run "pgtide verify".');
    if (missing !== undefined || commits.length === 0) {
      const what = missing === undefined ? 'No transaction' : `No transaction ${missing}`;
      const when = request.span
        ? 'in that span of time'
        : `since ${formatMoment(backup.startedAt)}, when the oldest backup began`;
      problem = refused(`${what} has committed ${when}.`, SEE_CHANGES);
      if (request.span) break;
      continue;
    }
    const abandoned = parted !== null && commits.find(({ end }) => end > parted);
    if (abandoned) {
      const message = `Transaction ${abandoned.xid} of timeline ${request.timeline} is not part of the live history, so there is nothing to undo.`;
      throw refused(message, 'To get rows from that timeline, use "pgtide rescue".');
    }
    const tooEarly = (xid: number): PgtideError =>
      refused(
        `Transaction ${xid} began before the oldest backup that could serve had ended, so its old rows are in none.`,
      );
    problem = tooEarly(commits[0]!.xid);
    if (commits[0]!.lsn < parseLsn(backup.stopLsn)) continue;

    const surveyed = await surveyAll(context, reader, { lineage, backup }, commits);
    const isOldest = backup === backups[0];
    if (!isOldest && surveyed.transactions.some(({ mayBeOlder }) => mayBeOlder)) continue;
    const narrowed = narrow(surveyed.transactions, request);
    const older = narrowed.transactions.find(({ mayBeOlder }) => mayBeOlder);
    if (older) throw tooEarly(older.xid);
    const { follower, needed } = surveyed;
    const database = databaseOf(narrowed.transactions);
    const relations = narrowed.transactions.flatMap((transaction) => [
      ...tablesOf(transaction),
      ...transaction.sequences,
    ]);
    const contents = await contentsFor(follower, needed, new Map([[database, relations]]));
    const others = narrowed.tables
      ? []
      : (await follower.catalog.open(database)).classes.all().filter(({ oid }) => !narrowed.names.has(oid));
    const unlogged = others
      .filter(({ kind, persistence }) => kind === 'r' && persistence === 'u')
      .map(({ name }) => name);
    return { ...narrowed, backup, database, contents, unlogged };
  }
  throw problem;
}
