// The file that records each recovery of a data directory, and the lock on it.
import { mkdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf, PgtideError, refused } from '../errors';
import { versionOf } from '../postgres/versions';
import type { Store } from '../repository/store';
import { pollUntil } from '../system/async';
import { unlessAbsent, writeDurably } from '../system/files';
import type { JobControl } from '../system/job-control';
import { lockHolder, tryLock } from '../system/lock';
import { ownFolder } from './context';

/** What has been done so far, in order. */
const PHASES = [
  'planned',
  'stopping',
  'stopped',
  'set-aside',
  'restored',
  'wal-cleared',
  'wal-copied',
  'configured',
  'locked',
  'startable',
  'started',
  'held',
  'recovered',
  'checked',
  'open',
  'undoing',
  'undone',
] as const;

export type Phase = (typeof PHASES)[number];

/** What every part of pgtide may know of a recovery. The rest of its journal is the business of `restore`. */
export interface JournalHead {
  id: string;
  pgdata: string;
  phase: Phase;
  /** Where the old data's WAL lies once it is set aside. */
  oldWal: string | null;
  rewind?: object;
  request?: { member?: object };
}

/** A release that knows no rewind, or no group, would roll one back wrongly. So a file that holds one has a higher format. */
const FORMATS = { plain: 1, withRewind: 2, withGroup: 3 };

export function reached(journal: JournalHead, phase: Phase): boolean {
  return PHASES.indexOf(journal.phase) >= PHASES.indexOf(phase);
}

function journalsFile(pgdata: string): string {
  return ownFolder(pgdata, 'recoveries.json');
}

function recoveryLock(pgdata: string): string {
  return ownFolder(pgdata, 'locks', 'recovery');
}

/** Oldest first: the recoveries whose old data has not been given up. */
export async function readJournals<Whole extends JournalHead>(pgdata: string): Promise<Whole[]> {
  const path = journalsFile(pgdata);
  const text = await unlessAbsent(readFile(path, 'utf8'));
  try {
    const { format, journals } = JSON.parse(text ?? `{"format":${FORMATS.plain},"journals":[]}`) as {
      format: number;
      journals: Whole[];
    };
    if (!Object.values(FORMATS).includes(format))
      throw new Error(`it has format ${format}, which a newer pgtide wrote`);
    // A file copy of a data directory, such as a standby, brings its source's journals along.
    return journals.filter((journal) => journal.pgdata === pgdata);
  } catch (error) {
    throw refused(
      `The record of earlier recoveries in ${path} cannot be read: ${messageOf(error)}.`,
      'Move it away to go on. Old data that was set aside stays in its pgtide-aside folder, to be removed by hand.',
    );
  }
}

export async function writeJournals(pgdata: string, journals: JournalHead[]): Promise<void> {
  await mkdir(ownFolder(pgdata), { recursive: true, mode: 0o700 });
  const formats = journals.map(({ rewind, request }) =>
    request?.member ? FORMATS.withGroup : rewind ? FORMATS.withRewind : FORMATS.plain,
  );
  const format = Math.max(FORMATS.plain, ...formats);
  await writeDurably(journalsFile(pgdata), JSON.stringify({ format, journals }));
}

/** The recovery that the data directory's present content comes from. */
export function currentJournal<Whole extends JournalHead>(journals: Whole[]): Whole | undefined {
  return journals.findLast(({ phase }) => phase !== 'undone');
}

/** An attempt that Temporal has given up on may still be running, so every change to a data directory waits its turn. */
export async function withRecoveryLock<T>(
  pgdata: string,
  job: JobControl,
  work: () => Promise<T>,
  timeoutMs = Infinity,
): Promise<T> {
  const lock = await pollUntil(() => tryLock(recoveryLock(pgdata)), { signal: job.signal, timeoutMs });
  if (!lock) throw new PgtideError('busy', `Another recovery is at work in ${pgdata}.`, 'Wait for it to end.');
  try {
    return await work();
  } finally {
    await lock.release();
  }
}

/** The cluster's own WAL folder, and those that earlier recoveries set aside. */
export async function walFoldersOf(pgdata: string | undefined, store: Store): Promise<string[]> {
  if (!pgdata) return [];
  const aside = (await readJournals(pgdata)).flatMap(({ oldWal }) => oldWal ?? []);
  return [join(pgdata, versionOf(store.system.major).walFolder), ...aside];
}

/** When the journals last changed, in milliseconds, and whether a step is running now. */
export async function recoveryActivity(pgdata: string): Promise<{ changedAt: number; isAtWork: boolean }> {
  const isAtWork = (await lockHolder(recoveryLock(pgdata))) !== null;
  return { isAtWork, changedAt: (await stat(journalsFile(pgdata))).mtimeMs };
}
