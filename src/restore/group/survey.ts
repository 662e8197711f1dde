// What each member says of itself before a workflow changes anything. It refuses where it cannot be sure of the group.
import { offerWal } from '../../archive/offer';
import { type Context, pgdataOf } from '../../cluster/context';
import { currentJournal, type Phase, readJournals } from '../../cluster/journals';
import { openLocalCluster } from '../../cluster/open-store';
import { explain, isPgtideError, refused } from '../../errors';
import { type Group, Patroni } from '../../patroni/patroni';
import { requireOldDataThere } from '../in-place/rollback';
import { isReplica, type Journal, type Position } from '../journal';
import type { Share } from '../request';
import { type RecoveryState, stateOf } from '../state';
import { memberId } from './ids';
import { positionOf } from './position';
import { wasMissed } from './record';
import { requireWholeGroup } from './whole-group';

export interface MemberSurvey {
  name: string;
  /** Who holds Patroni's leader lock, and whether pgtide has yet to end a pause of its own. */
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
    leadsRollback: boolean;
    oldPosition: Position | null;
    /** Only for a rollback: why its old data cannot be put back. */
    obstacle: string | null;
  } | null;
}

/**
 * This member's journal of a recovery, unless the group has gone on without it. A second try takes the place of an
 * unfinished recovery, and may have done so on only some members.
 */
export async function findShare(
  { cluster }: Context,
  { id, member }: Share,
  group?: Group,
): Promise<Journal | undefined> {
  const journals = await readJournals<Journal>(pgdataOf(cluster));
  const current = currentJournal(journals);
  const isUnfinished = current && current.id === memberId(current.id, member.name) && current.phase !== 'open';
  const found = journals.find((journal) => journal.id === id) ?? (isUnfinished ? current : undefined);
  const { config } = group ?? (await new Patroni(cluster).group());
  return found && !wasMissed(config, member.name, found.id) ? found : undefined;
}

async function findObstacle(context: Context, journal: Journal): Promise<string | null> {
  if (journal.phase !== 'undone' && journal.id !== currentJournal(await readJournals(journal.pgdata))?.id)
    return 'That recovery is not the last one.\nRun "pgtide rollback" without --recovery to undo the last one.';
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
  const [journal, position] = [await findShare(context, { id, member }, group), await positionOf(pgdata)];
  if (action === 'restore' && position && (!journal || journal.phase === 'planned'))
    await offerWal(await openLocalCluster(cluster), group.leader === null ? undefined : 0);
  return {
    name: member.name,
    leader: group.leader,
    isPaused: group.config.pgtide?.pausedFor !== undefined,
    position,
    cascades: ![undefined, member.name].includes(status.tags?.replicatefrom),
    share: journal
      ? {
          state: await stateOf(journal),
          phase: journal.phase,
          leads: !isReplica(journal),
          leadsRollback: journal.leadsRollback === true,
          oldPosition: journal.oldPosition ?? position,
          obstacle: action === 'rollback' ? await findObstacle(context, journal) : null,
        }
      : null,
  };
}
