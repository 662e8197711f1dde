// What each member says of itself before a workflow changes anything. It refuses where it cannot be sure of the group.
import { offerWal } from '../../archive/offer';
import { type Context, pgdataOf } from '../../cluster/context';
import { currentJournal, type Phase, readJournals } from '../../cluster/journals';
import { openLocalCluster } from '../../cluster/open-store';
import { explain, isPgtideError, refused } from '../../errors';
import { type Group, type MemberStatus, Patroni } from '../../patroni/patroni';
import { formatLsn } from '../../postgres/lsn';
import { listSome } from '../../text/format';
import { requireOldDataThere } from '../in-place/rollback';
import { isReplica, type Journal, type Position } from '../journal';
import type { Membership } from '../request';
import { type RecoveryState, stateOf } from '../state';
import { isMemberId } from './ids';
import { positionOf } from './position';

export interface MemberSurvey {
  name: string;
  /** Who holds Patroni's leader lock, and whether Patroni is paused for a recovery. */
  leader: string | null;
  isPaused: boolean;
  position: Position | null;
  /** It is tagged to stream from another member than the leader. */
  cascades: boolean;
  /** Its share in the recovery that was asked about, or in an unfinished one. */
  share: {
    state: RecoveryState;
    phase: Phase;
    leads: boolean;
    wasReplica: boolean;
    oldPosition: Position | null;
    /** Only for a rollback: why its old data cannot be put back. */
    obstacle: string | null;
  } | null;
}

export interface Share {
  id: string;
  member: Membership;
}

/** In these, Patroni goes on writing to the data directory even when it is paused. */
const AT_WORK = /creating replica|initializing|bootstrap/;

/** Throws unless the request accounts for every member that Patroni knows. Pure. */
export function requireWholeGroup({ self, names, listed, config }: Group, { name, group, without }: Membership): void {
  const again = 'Run the command again.';
  if (self !== name) {
    const hint = 'Give each member a "host" of its own in its configuration, and restart "pgtide serve" on each.';
    throw refused(`The request for member ${name} has reached member ${self}.`, hint);
  }
  if (config.standby_cluster)
    throw refused('This is a standby cluster, which only follows another.', 'Recover that one, or a copy with --to.');
  const strangers = names.filter((other) => !group.includes(other) && !without.includes(other));
  if (strangers.length > 0) throw refused(`${listSome(strangers)} has joined the group just now.`, again);
  const alive = listed.find((member) => without.includes(member.name));
  if (alive) {
    const hint = `Stop Patroni and PostgreSQL on it, and wait until "patronictl list" no longer shows it. Or leave --without out.`;
    throw refused(`Member ${alive.name} cannot be left out, since its Patroni is running.`, hint);
  }
  const busy = listed.find(({ state }) => AT_WORK.test(state));
  if (busy) throw refused(`Patroni on ${busy.name} is in the state "${busy.state}".`, 'Wait until that has ended.');
}

/** A second try takes the place of an unfinished recovery, and may have done so on only some members. */
export async function findShare(pgdata: string, id: string): Promise<Journal | undefined> {
  const journals = await readJournals<Journal>(pgdata);
  const current = currentJournal(journals);
  const isOwn = current && isMemberId(current.id) && current.id.slice(-7) === id.slice(-7);
  return journals.find((journal) => journal.id === id) ?? (isOwn && current.phase !== 'open' ? current : undefined);
}

async function presentPosition({ timeline, xlog }: MemberStatus, pgdata: string): Promise<Position | null> {
  const lsn = Math.max(xlog?.received_location ?? 0, xlog?.replayed_location ?? 0);
  return timeline && lsn ? { timeline, lsn: formatLsn(BigInt(lsn)) } : positionOf(pgdata);
}

async function findObstacle(context: Context, journal: Journal): Promise<string | null> {
  try {
    await requireOldDataThere(context, journal);
    return null;
  } catch (error) {
    if (isPgtideError(error, 'refused', 'damaged')) return explain(error);
    throw error;
  }
}

/** Before a restore, it also stores the WAL that only this member has, so that the leader's plan sees it. */
export async function surveyMember(
  context: Context,
  { id, member, action }: Share & { action: string },
): Promise<MemberSurvey> {
  const { cluster } = context;
  const pgdata = pgdataOf(cluster);
  const patroni = new Patroni(cluster);
  const [group, status] = await Promise.all([patroni.group(), patroni.status()]);
  requireWholeGroup(group, member);
  if (action === 'restore' && !patroni.recoveryConf(group.config).restore_command) {
    const hint = '"pgtide check" on that member says how to give it one.';
    throw refused('Patroni gives it no restore_command, so as a replica it could not replay from the backup.', hint);
  }
  const [journal, position] = [await findShare(pgdata, id), await presentPosition(status, pgdata)];
  if (action === 'restore' && position && (!journal || journal.phase === 'planned'))
    await offerWal(await openLocalCluster(cluster), group.leader === null ? undefined : 0);
  return {
    name: member.name,
    leader: group.leader,
    isPaused: !!group.config.pause && group.config.pgtide?.pausedFor !== undefined,
    position,
    cascades: ![undefined, member.name].includes(status.tags?.replicatefrom),
    share: journal
      ? {
          state: await stateOf(journal),
          phase: journal.phase,
          leads: journal.leadsRollback ?? !isReplica(journal),
          wasReplica: isReplica(journal),
          oldPosition: journal.oldPosition ?? position,
          obstacle: action === 'rollback' ? await findObstacle(context, journal) : null,
        }
      : null,
  };
}
