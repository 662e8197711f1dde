import { stat } from 'node:fs/promises';
import { readJournals, recoveryActivity } from '../../cluster/journals';
import { unfinishedRecovery } from '../../cluster/unfinished-recovery';
import { findPostmaster } from '../../postgres/server';
import { rolledBackFolder } from '../../restore/files/set-aside';
import { isReplica, type Journal, keptFolders } from '../../restore/journal';
import { readFailedRehearsal } from '../../restore/preflight/failed-rehearsal';

/** What recoveries have left in a data directory. Times are milliseconds since 1970. */
export interface RecoveryView {
  /** This member was recovered as a replica. Its leader tells of the same recovery. */
  follows?: boolean;
  /** The id of the unfinished one. */
  id?: string;
  unfinished: {
    standing: 'working' | 'held' | 'failed' | 'paused';
    undoing: boolean;
    since: number;
    command?: string;
  } | null;
  /** The folders that wait for `accept`, and since when the oldest has. */
  kept: { folders: string[]; since: number } | null;
  failedRehearsal: { at: number; message: string } | null;
}

/** One step hands over to the next much sooner. */
const BETWEEN_STEPS_MS = 5000;

async function standingOf(journal: Journal): Promise<RecoveryView['unfinished']> {
  const { isAtWork, changedAt: since } = await recoveryActivity(journal.pgdata);
  const undoing = journal.phase === 'undoing';
  const facts = { undoing, since, command: journal.request.command };
  if (isAtWork) return { standing: 'working', ...facts };
  if (journal.failed && !undoing) return { standing: 'failed', ...facts };
  if (journal.phase === 'held' && (await findPostmaster(journal.pgdata))) return { standing: 'held', ...facts };
  return { standing: Math.abs(Date.now() - since) < BETWEEN_STEPS_MS ? 'working' : 'paused', ...facts };
}

async function keptIn(pgdata: string): Promise<RecoveryView['kept']> {
  const named = (await readJournals<Journal>(pgdata)).flatMap((journal) =>
    journal.request.copy ? [] : journal.phase === 'undone' ? journal.moves.map(rolledBackFolder) : keptFolders(journal),
  );
  const times = await Promise.all(named.map(async (folder) => (await stat(folder).catch(() => null))?.mtimeMs));
  const folders = named.filter((_, index) => times[index] !== undefined);
  return folders.length > 0 ? { folders, since: Math.min(...times.filter((time) => time !== undefined)) } : null;
}

export async function observeRecovery(pgdata: string): Promise<RecoveryView> {
  const journal = await unfinishedRecovery<Journal>(pgdata);
  const last = journal ?? (await readJournals<Journal>(pgdata)).at(-1);
  return {
    id: journal?.id,
    follows: last !== undefined && isReplica(last),
    unfinished: journal && (await standingOf(journal)),
    kept: await keptIn(pgdata),
    failedRehearsal: await readFailedRehearsal(pgdata),
  };
}
