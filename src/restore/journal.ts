import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ownFolder } from '../cluster/context';
import { type JournalHead, type Phase, reached, readJournals, writeJournals } from '../cluster/journals';
import { openStore } from '../cluster/open-store';
import { isLockedOut } from '../cluster/unfinished-recovery';
import type { ClusterConfig } from '../config/types';
import { findControl } from '../postgres/control';
import type { Launch } from '../postgres/launch';
import type { SequenceLog } from '../postgres/wal/sequences';
import type { BackupRecord } from '../repository/backups';
import type { Store } from '../repository/store';
import { isTouched, type Move } from './files/set-aside';
import type { Plan } from './plan/types';
import type { RecoveryRequest } from './request';

/**
 * One recovery. It is kept in the data directory, not in Temporal, so that a step can be repeated safely and the old
 * data put back whatever became of the workflow.
 */
export interface Journal extends JournalHead {
  request: RecoveryRequest;
  plan: Plan;
  bin: string;
  /** Where each tablespace goes, by OID. */
  tablespaces: Record<number, string>;
  /** How the recovered server is to be started, and how the old one was. */
  launch: Launch;
  previous: { launch: Launch; bin: string; running: boolean } | null;
  /** The old data, and where it is set aside. */
  moves: Move[];
  /** The names in the data directory that are not PostgreSQL's data. The plan shows them as `Untouched`. */
  spared?: string[];
  rewind?: Rewind;
  needs?: Needs;
  sequences?: SequenceHistory;
  /** The running server's, for logging in if the backup's own has gone by the target. */
  superusers?: string[];
  /** A WAL folder whose link was lost with the data directory, and is made again. */
  walLink?: string;
  /** The folder of the socket that only pgtide can reach, while users are locked out. */
  socketDir?: string;
  /** What `pg_control` said once the old server was stopped. */
  stoppedAs?: string;
  /** For a member of a group: how far its old data had come. */
  oldPosition?: Position | null;
  newTimeline?: number;
  /** When users were let in, and the WAL segment that the server then stood in. */
  openedAt?: string;
  openedIn?: number;
  /** Whether the data that a rollback displaces had been opened for writes, and is therefore kept. */
  keepUndone?: boolean;
  /** The timeline that a rollback gives up; and whether it has begun to put the old data on a higher one. */
  abandons?: number;
  promoting?: boolean;
  /** In a group, once a rollback has begun: whether this member's old data is to lead. */
  leadsRollback?: boolean;
  /** The subscriptions that ran on the recovered server when a rollback began, and what that rollback has to say. */
  subscribed?: Subscription[];
  undoNotes?: string[];
  /** It failed or was cancelled, and no step has run since. */
  failed?: boolean;
  /** Set before the old data is removed. */
  freeing?: boolean;
  notes: string[];
}

/** What a recovery in place and a copy each decide in their own way: what is set aside where, and the configuration. */
export type Layout = Pick<Journal, 'launch' | 'previous' | 'moves' | 'oldWal' | 'request' | 'spared' | 'rewind'>;
export type BeforeLayout = Omit<Journal, keyof Layout>;

/** The old data of a rewind: a backup, and what was saved. A recovery that replaces an unfinished one inherits it. */
export interface Rewind {
  /** The recovery that saves it. */
  id: string;
  backup: BackupRecord;
  tablespaces: Record<number, string>;
  /** Where it is saved; and by OID, where the files of each tablespace are set aside. */
  folder: string;
  tablespaceFolders: Record<number, string>;
  outlook?: RewindOutlook;
  /** Set as a rollback begins: whether it reads the backup, and the phase to go back to if that fails. */
  needsBackup?: boolean;
  undoneFrom?: Phase;
  /** The rollback has no pages left to write. */
  hasReturned?: boolean;
}

/** What the plan says of a rewind. The sizes are upper bounds at the time of the plan. */
export interface RewindOutlook {
  /** How the pages are found, and for `hashes` why the WAL does not serve. */
  method: 'wal' | 'hashes';
  why?: string;
  rewriteBytes: number;
  /** Of the data directory. */
  readBytes: number;
}

/** What replay needs of the server's settings, beyond the plan's limits. */
export interface Needs {
  /** How many replication origins it keeps track of. */
  origins: number;
  /** The resource managers that extensions must register. */
  resourceManagers: number[];
  /** The names of the transactions that are prepared at the target. */
  prepared: string[];
  inPlaceTablespaces: boolean;
}

export interface SequenceHistory extends SequenceLog {
  /** False if some of the WAL that is left out was not read. */
  isWhole: boolean;
  /** The newest segment of the live timeline that was read. The server may have written on in it. */
  last?: string;
  /** The file that each sequence has in the running server, by `database/oid`. Altering one gives it a new file. */
  files: Record<string, number>;
}

/** How far a member's data has come. */
export interface Position {
  timeline: number;
  lsn: string;
  isPrimary: boolean;
}

export interface Subscription {
  oid: number;
  name: string;
}

export function isReplica({ request }: Pick<Journal, 'request'>): boolean {
  return request.member?.follows === true;
}

/** False only for a running server's own latest moment, of which nothing is left out. */
export function mayLoseCommits({ plan, previous }: Journal): boolean {
  return plan.target.kind !== 'latest' || plan.timeline !== plan.liveTimeline || !previous?.running;
}

export function rewindFolders({ folder, tablespaceFolders }: Rewind): string[] {
  return [folder, ...Object.values(tablespaceFolders)];
}

/** The folders that hold old data now. */
export function keptFolders({ moves, rewind }: Pick<Journal, 'moves' | 'rewind'>): string[] {
  const saved = rewind && isTouched(moves) ? rewindFolders(rewind).filter((folder) => existsSync(folder)) : [];
  return [...saved, ...moves.filter(({ held }) => held).map(({ to }) => to)];
}

/** A folder for one recovery's own files. */
export function recoveryFolder({ pgdata, id }: Pick<Journal, 'pgdata' | 'id'>, ...names: string[]): string {
  return ownFolder(pgdata, 'recoveries', id, ...names);
}

/** The folder, in the repository, of the database system that is being recovered. */
export function openStoreOf(cluster: ClusterConfig, { plan }: Journal): Promise<Store> {
  return openStore(cluster, plan.system.systemId);
}

/** Call it with the lock held. */
export async function saveJournal(journal: Journal): Promise<void> {
  const journals = await readJournals<Journal>(journal.pgdata);
  const updated = journals.map((other) => (other.id === journal.id ? journal : other));
  await writeJournals(journal.pgdata, updated);
}

export async function dropJournal(journal: Journal): Promise<void> {
  const others = (await readJournals(journal.pgdata)).filter(({ id }) => id !== journal.id);
  await writeJournals(journal.pgdata, others);
  await rm(recoveryFolder(journal), { recursive: true, force: true });
}

/** True unless the folder provably holds what a recovery has restored and never opened for writes. */
export async function mayHoldNewData(journal: Journal): Promise<boolean> {
  const control = await findControl(journal.pgdata);
  if (!control) return reached(journal, 'startable');
  const pending = ['backup_label', 'recovery.signal', 'standby.signal', 'recovery.conf'];
  return (
    !(await isLockedOut(journal)) ||
    reached(journal, 'recovered') ||
    !pending.some((name) => existsSync(join(journal.pgdata, name)))
  );
}
