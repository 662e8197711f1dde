import type { Phase } from '../cluster/journals';
import { findPostmaster } from '../postgres/server';
import { type Journal, keptFolders } from './journal';
import type { Plan } from './plan/types';

/** Names a recovery: by its id, and for a copy by its folder. */
export interface RecoveryName {
  id: string;
  to?: string;
}

/** Where a recovery stands. It holds no secret. */
export interface RecoveryState {
  id: string;
  phase: Phase;
  pgdata: string;
  bin: string;
  plan: Plan;
  timeline: number | null;
  /** Where the server listens, if it runs; the socket is the private one while users are locked out. */
  running: boolean;
  port: number | null;
  socketDir: string | null;
  /** The folders that hold the old data. */
  keptAt: string[];
  /** After a rewind: the backup that holds the rest of it. */
  rewoundFrom?: string;
  /** For a Patroni group. All else is the leader's. */
  group?: { leader: string; replicas: string[] };
  copy: boolean;
  standby: boolean;
  canRollBack: boolean;
  notes: string[];
}

export async function stateOf(journal: Journal): Promise<RecoveryState> {
  const { id, phase, pgdata, plan, request, notes } = journal;
  const postmaster = await findPostmaster(pgdata);
  return {
    id,
    phase,
    pgdata,
    bin: journal.bin,
    plan,
    timeline: journal.newTimeline ?? null,
    running: postmaster !== null,
    port: postmaster?.port ?? request.copy?.port ?? null,
    socketDir: postmaster?.socketDir || null,
    keptAt: keptFolders(journal),
    rewoundFrom: journal.rewind?.backup.id,
    copy: request.copy !== undefined,
    standby: request.copy?.standby ?? false,
    canRollBack: !request.copy && !request.delta && journal.moves[0]?.held === true,
    notes: [...new Set(notes)],
  };
}
