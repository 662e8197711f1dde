// A recovery takes sequences back, so ids that users already hold would be given out again. The WAL that the recovery
// leaves out says how far each had come, even if the old server is dead.
import { escapeLiteral } from 'pg';
import { hasCode } from '../../errors';
import { needListed, unlistedBetween } from '../../history/inventory';
import type { WalReader } from '../../history/wal-reader';
import type { Connection } from '../../postgres/connection';
import type { Database } from '../../postgres/databases';
import { parseLsn, parseSegmentName, segmentName, segmentOf, timelineOfName } from '../../postgres/lsn';
import { RecordReader } from '../../postgres/wal/reader';
import { findRecordHead } from '../../postgres/wal/record-head';
import { SequenceFollower } from '../../postgres/wal/sequences';
import type { Store } from '../../repository/store';
import { getMostOf } from '../../repository/wal';
import type { JobControl } from '../../system/job-control';
import { listSome, plural, printable } from '../../text/format';
import type { Journal, SequenceHistory } from '../journal';

/** Unless sequences are to be advanced, only this much of the newest WAL is read, which names the busy ones. */
const SAMPLE_BYTES = 256 * 2 ** 20;
const MOST_STATEMENTS = 20;

export interface Sequence {
  oid: number;
  file: number;
  name: string;
}

export function sequencesIn(connection: Connection): Promise<Sequence[]> {
  return connection.rows<Sequence>(
    `SELECT oid, relfilenode AS file, oid::regclass::text AS name FROM pg_class
     WHERE relkind = 'S' AND relpersistence = 'p' ORDER BY 3`,
  );
}

async function readInto(
  follower: SequenceFollower,
  { plan }: Journal,
  name: string,
  read: (name: string) => Promise<Buffer | null>,
): Promise<boolean> {
  const { system } = plan;
  const { timeline, segment } = parseSegmentName(name, system.segmentSize);
  const bytes = await read(name);
  if (!bytes) return false;
  const head = await findRecordHead(system, segment, bytes, (before) =>
    read(segmentName(timeline, before, system.segmentSize)),
  );
  follower.read(new RecordReader(system, segment, bytes, head));
  return true;
}

/** Keeps the segment before the one in hand, which a record that crosses them needs again. What cannot be read is null. */
function remembering(read: (name: string) => Promise<Buffer | null>): (name: string) => Promise<Buffer | null> {
  let recent: [string, Promise<Buffer | null>][] = [];
  return (name) => {
    const known = recent.find(([other]) => other === name);
    if (known) return known[1];
    recent = [...recent.slice(-1), [name, read(name).catch(() => null)]];
    return recent.at(-1)![1];
  };
}

/** Reads the WAL past the target, on every timeline: users may hold ids from any that was once live. */
export async function readSequenceHistory(
  journal: Journal,
  reader: WalReader,
  job: JobControl,
): Promise<SequenceHistory> {
  const { system, endLsn, liveTimeline } = journal.plan;
  const size = system.segmentSize;
  const first = segmentOf(parseLsn(endLsn), size);
  if (journal.request.advanceSequences) await reader.run(needListed(reader.inventory, first, Infinity));
  const all = [...reader.inventory.wal.keys()].filter((name) => parseSegmentName(name, size).segment >= first).sort();
  const live = all.filter((name) => timelineOfName(name) === liveTimeline);
  const newest = [...all.filter((name) => timelineOfName(name) !== liveTimeline), ...live];
  const names = journal.request.advanceSequences ? newest : newest.slice(-Math.ceil(SAMPLE_BYTES / size));
  const history: SequenceHistory = {
    ranges: {},
    heirs: {},
    isWhole: names.length === all.length && unlistedBetween(reader.inventory, first, Infinity).length === 0,
    last: live.at(-1),
    files: {},
  };
  const follower = new SequenceFollower(history, parseLsn(endLsn));
  const read = remembering((name) => reader.bytes(name));
  for (const [index, name] of names.entries()) {
    job.signal.throwIfAborted();
    job.progress({ doing: 'Looking for sequences', doneBytes: index * size, totalBytes: names.length * size });
    if (!(await readInto(follower, journal, name, read))) history.isWhole = false;
  }
  return history;
}

/** Adds what the server wrote between the plan and its stop. Its last WAL is in the repository by now. */
export async function finishSequenceHistory(journal: Journal, store: Store): Promise<void> {
  const { sequences, plan } = journal;
  if (!sequences) return;
  const size = plan.system.segmentSize;
  const read = remembering(async (name) => (await getMostOf(store, name))?.bytes ?? null);
  const from = sequences.last ? parseSegmentName(sequences.last, size).segment : segmentOf(parseLsn(plan.endLsn), size);
  const follower = new SequenceFollower(sequences, parseLsn(plan.endLsn));
  let segment = from;
  while (await readInto(follower, journal, segmentName(plan.liveTimeline, segment, size), read)) segment++;
  if (segment === from && sequences.last) sequences.isWhole = false;
}

/**
 * The files that a sequence had from the target on. A transaction that replaced several does not say which became which,
 * so `isKnown` is then false, unless the running server has told. Pure.
 */
function filesOf(
  { heirs, files }: SequenceHistory,
  database: number,
  { oid, file }: Sequence,
  all: Sequence[],
): { files: string[]; isKnown: boolean } {
  const chain = [`${database}/${file}`];
  const live = files[`${database}/${oid}`];
  const latest = live === undefined ? [] : [`${database}/${live}`];
  for (let next = heirs[chain[0]!]; next && !chain.includes(next[0]!); next = heirs[chain.at(-1)!]) {
    const [heir = ''] = next;
    const isShared =
      chain.length === 1 &&
      all.some((other) => other.oid !== oid && heirs[`${database}/${other.file}`]?.includes(heir));
    if (next.length > 1 || isShared) return { files: [...chain, ...latest], isKnown: live !== undefined };
    chain.push(heir);
  }
  return { files: [...chain, ...latest], isKnown: true };
}

/** The value that a sequence must be set to, within its bounds; null if it has not gone back. */
async function valueToReach(
  connection: Connection,
  major: number,
  { oid, name }: Sequence,
  seen: bigint[],
): Promise<{ value: bigint; rises: boolean } | null> {
  const state = await connection.row<{ value: string; called: boolean; step: string; least: string; most: string }>(
    major < 10
      ? `SELECT last_value AS value, is_called AS called, increment_by AS step, min_value AS least, max_value AS most FROM ${name}`
      : `SELECT last_value AS value, is_called AS called, seqincrement AS step, seqmin AS least, seqmax AS most
         FROM ${name}, pg_sequence WHERE seqrelid = ${oid}`,
  );
  const sign = BigInt(state.step) > 0n ? 1n : -1n;
  const bound = BigInt(sign > 0n ? state.most : state.least);
  const furthest = seen.reduce((a, b) => (a * sign > b * sign ? a : b));
  const wanted = furthest * sign > bound * sign ? bound : furthest;
  const ahead = (wanted - BigInt(state.value)) * sign;
  return ahead > 0n || (ahead === 0n && !state.called) ? { value: wanted, rises: sign > 0n } : null;
}

/** Advances the database's sequences if that was asked for, or else says how. Gives notes. */
export async function handleSequences(journal: Journal, connection: Connection, database: Database): Promise<string[]> {
  const { sequences: history, request, plan } = journal;
  if (!history) return [];
  const behind: { name: string; statement: string }[] = [];
  const notes: string[] = [];
  const where = `database ${printable(database.name)}`;
  const all = await sequencesIn(connection);
  const unknown: string[] = [];
  for (const sequence of all) {
    const { files, isKnown } = filesOf(history, database.oid, sequence, all);
    if (!isKnown) unknown.push(printable(sequence.name));
    const seen = files.flatMap((file) => history.ranges[file] ?? []).map(BigInt);
    if (seen.length === 0) continue;
    try {
      const goal = await valueToReach(connection, plan.system.major, sequence, seen);
      if (!goal) continue;
      // Users may have drawn past the value by the time that someone runs this.
      const unlessPassed = `FROM ${sequence.name} WHERE last_value ${goal.rises ? '<=' : '>='} ${goal.value}`;
      const statement = `SELECT setval(${escapeLiteral(sequence.name)}, ${goal.value}) ${unlessPassed};`;
      if (request.advanceSequences) await connection.rows(statement);
      behind.push({ name: printable(sequence.name), statement: printable(statement) });
    } catch (error) {
      if (!hasCode(error, '55P03')) throw error;
      notes.push(
        `A prepared transaction locks the sequence ${printable(sequence.name)} in ${where}, which may have gone back. It had reached ${seen.join(' to ')}.`,
      );
    }
  }
  if (unknown.length > 0)
    notes.push(
      `In ${where}, these sequences were altered or made anew after the target, and it is not known how far they came: ${listSome(unknown)}. Set them yourself.`,
    );
  if (behind.length === 0) return notes;
  const these = `${plural(behind.length, 'sequence')} in ${where}`;
  const names = listSome(behind.map(({ name }) => name));
  const others = history.isWhole ? '' : ' Others may have too, since not all WAL after the target was read.';
  if (request.advanceSequences)
    return [
      ...notes,
      `Advanced ${these} past the ids that were given out: ${names}.${history.isWhole ? '' : ' Some WAL after the target could not be read, so that may not be all.'}`,
    ];
  const statements = behind.slice(0, MOST_STATEMENTS).map(({ statement }) => `\n  ${statement}`);
  const rest = behind.length > MOST_STATEMENTS ? '\nFor all of them, restore again with --advance-sequences.' : '';
  return [
    ...notes,
    `${these} went back, and will give out ids again that users may hold.${others} To prevent that${request.copy ? ' if this copy becomes production' : ''}, run there:${statements.join('')}${rest}`,
  ];
}
