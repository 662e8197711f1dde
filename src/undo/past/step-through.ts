// Stops a scratch copy's replay wherever something must be seen, and reads it.
import { refused } from '../../errors';
import type { Connection } from '../../postgres/connection';
import type { MoveTo } from '../../restore/scratch/partial-replay';
import type { JobControl } from '../../system/job-control';
import { printable } from '../../text/format';
import { addDifferences, type Differences } from '../schema/differences';
import { readLargeObjects, readObjects, type SchemaObject } from '../schema/objects';
import { noteSequences, type SequenceValues } from '../schema/sequences';
import { SAME_TEXT, setSql } from '../sql';
import { type Choice, labelOf, type Transaction } from './choose';
import { type Images, tidList } from './images';
import { Schedule } from './schedule';
import type { Traced } from './trace';

const VERSIONS_AT_ONCE = 10_000;
const STATISTICS = /^pg_statistic(_ext_data)?$/;
/** A TID scan is always right here. Nothing holds a lock for long on a copy that stands still. */
const READING = setSql({ enable_seqscan: 'off', enable_nestloop: 'off', work_mem: '32MB', lock_timeout: '30s' });

export interface Seen {
  differences: Differences;
  /** From before they were dropped or restarted. */
  sequences: SequenceValues;
}

type Visit = (copy: Connection) => Promise<void>;

function changesSchema({ catalogs }: Transaction): boolean {
  return catalogs.some((name) => !STATISTICS.test(name));
}

/** Transactions with nobody else's DDL between them need only one look at the schema before them, and one after. Pure. */
function runsOfDdl(transactions: Transaction[], otherDdl: number[]): Transaction[][] {
  const runs: Transaction[][] = [];
  let next = 0;
  for (const transaction of transactions.filter(changesSchema)) {
    const passed = next;
    while ((otherDdl[next] ?? Infinity) < transaction.lsn) next++;
    if (next > passed || runs.length === 0) runs.push([]);
    runs.at(-1)!.push(transaction);
  }
  return runs;
}

/** What must be read at a fixed position, in WAL order. */
function plannedVisits(
  { transactions }: Choice,
  traced: Traced,
  images: Images,
  seen: Seen,
  major: number,
): [number, Visit][] {
  const visits: [number, Visit][] = [];
  const compare = (from: bigint, to: bigint, read: (copy: Connection) => Promise<SchemaObject[]>): void => {
    let before: SchemaObject[] = [];
    visits.push([Number(from), async (copy) => void (before = await read(copy))]);
    visits.push([Number(to), async (copy) => addDifferences(seen.differences, before.splice(0), await read(copy))]);
  };
  const runs = new Map(runsOfDdl(transactions, traced.otherDdl).map((run) => [run[0]!, run.at(-1)!.end]));
  transactions.forEach((transaction, order) => {
    const { lsn, end, whole, sequences } = transaction;
    const readWhole =
      (oid: number, isNew: boolean): Visit =>
      async () => {
        traced.versions.reserve(await images.readWhole(oid, { order, isNew, first: traced.versions.reserve(0) }));
      };
    for (const { oid, file, survives } of whole) {
      if (file !== null) visits.push([Number(lsn), readWhole(oid, false)]);
      visits.push([Number(end), survives ? readWhole(oid, true) : () => Promise.resolve(images.dropped(oid))]);
    }
    if (sequences.length > 0) visits.push([Number(lsn), (copy) => noteSequences(copy, sequences, seen.sequences)]);
    const positions = traced.largeObjects.get(order)?.filter((position) => position !== 0);
    if (positions) compare(lsn, end, (copy) => readLargeObjects(copy, `l.ctid = ANY (${tidList(positions)})`));
    if (runs.has(transaction)) compare(lsn, runs.get(transaction)!, (copy) => readObjects(copy, major));
  });
  return visits.sort((a, b) => a[0] - b[0]);
}

async function readDue(position: number, { versions }: Traced, schedule: Schedule, images: Images): Promise<void> {
  for (const batch of schedule.batches(position, VERSIONS_AT_ONCE)) {
    const wanted = batch.map((number) => versions.version(number));
    const isFound = await images.readVersions(wanted);
    wanted.forEach((version, at) => isFound(version) || schedule.missed(version.cohort, batch[at]!));
  }
}

export async function stepThrough(
  moveTo: MoveTo,
  choice: Choice,
  traced: Traced,
  images: Images,
  { major, job }: { major: number; job: JobControl },
): Promise<Seen> {
  const seen: Seen = { differences: {}, sequences: {} };
  const visits = plannedVisits(choice, traced, images, seen, major);
  const schedule = new Schedule(traced.versions.finish(Number(choice.transactions.at(-1)!.end)));
  for (let [next, isFirst] = [0, true]; ; isFirst = false) {
    const position = Math.min(schedule.mostUrgent()?.until ?? Infinity, visits[next]?.[0] ?? Infinity);
    if (position === Infinity) return seen;
    const copy = await moveTo(BigInt(position));
    job.progress({ doing: 'Reading the rows' });
    if (isFirst) await copy.rows(`${SAME_TEXT}; ${READING}`);
    await images.arrive(copy);
    // The visits come first, since they say how an undone transaction has altered a table.
    for (; visits[next]?.[0] === position; next++) await visits[next]![1](copy);
    await readDue(position, traced, schedule, images);
    const overdue = schedule.mostUrgent();
    if (!overdue || overdue.until > position) continue;
    const table = labelOf(choice.names.get(overdue.stretch.table));
    throw refused(
      `A row of ${printable(table)} is not where the WAL says that it was.`,
      'Run "pgtide verify", and please report this.',
    );
  }
}
