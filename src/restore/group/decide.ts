// A member's share in `rollback` and `accept`.
import { salvageWal } from '../../archive/local-wal';
import { type Context, pgdataOf } from '../../cluster/context';
import { withRecoveryLock } from '../../cluster/journals';
import { openLocalCluster } from '../../cluster/open-store';
import { stopCluster } from '../../cluster/start-stop';
import { succeeds } from '../../system/async';
import { abandonRecovery } from '../after-failure';
import { rolledBackFolder } from '../files/set-aside';
import { freeOldData } from '../in-place/accept';
import { type Rollback, rollBack } from '../in-place/rollback';
import { saveJournal } from '../journal';
import { enabledSubscriptions } from '../preflight/running-server';
import { fence, liftFence } from './fence';
import { findShare, type Share } from './survey';

/** Fences and stops a member, and stores its last WAL, unless its old data is back already. */
export function haltMember(context: Context, { id }: Share): Promise<void> {
  const { cluster, job } = context;
  const pgdata = pgdataOf(cluster);
  return withRecoveryLock(pgdata, job, async () => {
    const journal = await findShare(pgdata, id);
    if (journal?.phase === 'undone' || journal?.phase === 'undoing') return;
    if (journal?.phase === 'open' && !journal.subscribed)
      await saveJournal(Object.assign(journal, { subscribed: await enabledSubscriptions(context, journal) }));
    await fence(pgdata);
    await stopCluster(context);
    if (!journal || journal.phase === 'open')
      await succeeds(openLocalCluster(cluster).then(({ store, walFolder }) => salvageWal(store, walFolder)));
  });
}

/** The old data of the member that `leads` is started as the primary. That of a replica comes back fenced. */
export async function rollBackMember(context: Context, { id, leads }: Share & { leads: boolean }): Promise<Rollback> {
  const journal = await findShare(pgdataOf(context.cluster), id);
  const rollback = await rollBack(context, { id: journal?.id ?? id, leads });
  // What is kept may be started, to copy rows out of it.
  for (const move of journal?.moves.slice(0, 1) ?? []) await liftFence(rolledBackFolder(move));
  return rollback;
}

export async function freeMember(context: Context, { id }: Share): ReturnType<typeof freeOldData> {
  return freeOldData(context, { id: (await findShare(pgdataOf(context.cluster), id))?.id ?? id });
}

/** As `abandonRecovery`. True if this member has been stopped for a recovery, by this one or by an earlier try. */
export async function abandonMember(context: Context, { id }: Share): Promise<{ said: string; isChanged: boolean }> {
  const said = await abandonRecovery(context, { id });
  const journal = await findShare(pgdataOf(context.cluster), id);
  return { said, isChanged: journal !== undefined };
}
