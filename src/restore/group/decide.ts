// A member's share in `rollback` and `accept`.
import { salvageWal } from '../../archive/local-wal';
import { type Context, pgdataOf } from '../../cluster/context';
import { currentJournal, reached, readJournals, withRecoveryLock } from '../../cluster/journals';
import { openLocalCluster } from '../../cluster/open-store';
import { stopCluster } from '../../cluster/start-stop';
import { succeeds } from '../../system/async';
import { abandonRecovery } from '../after-failure';
import { rolledBackFolder } from '../files/set-aside';
import { freeOldData } from '../in-place/accept';
import { type Rollback, rollBack } from '../in-place/rollback';
import { type Journal, saveJournal } from '../journal';
import { enabledSubscriptions } from '../preflight/running-server';
import type { Share } from '../request';
import { fence, liftFence } from './fence';
import { groupId } from './ids';
import { findShare } from './survey';

/** Fences and stops a member, and stores its last WAL. One that `leads` with its old data already keeps running. */
export function haltMember(context: Context, { leads, ...share }: Share & { leads: boolean }): Promise<void> {
  const { cluster, job } = context;
  const pgdata = pgdataOf(cluster);
  return withRecoveryLock(pgdata, job, async () => {
    const journal = await findShare(context, share);
    if (journal?.phase === 'undoing' || (leads && journal?.phase === 'undone' && journal.leadsRollback)) return;
    if (journal?.phase === 'open' && !journal.subscribed)
      await saveJournal(Object.assign(journal, { subscribed: await enabledSubscriptions(context, journal) }));
    await fence(pgdata);
    await stopCluster(context);
    if (!journal || reached(journal, 'open'))
      await succeeds(openLocalCluster(cluster).then(({ store, walFolder }) => salvageWal(store, walFolder)));
  });
}

/** The old data of the member that `leads` is started as the primary. That of a replica comes back fenced. */
export async function rollBackMember(
  context: Context,
  { leads, ...share }: Share & { leads: boolean },
): Promise<Rollback> {
  const journal = await findShare(context, share);
  const rollback = await rollBack(context, { id: journal?.id ?? share.id, leads });
  // What is kept may be started, to copy rows out of it.
  for (const move of journal?.moves.slice(0, 1) ?? []) await liftFence(rolledBackFolder(move));
  return rollback;
}

/** Frees all that this member has set aside. One that was left out of a recovery half-way has only its old data, and keeps it. */
export async function freeMember(context: Context, share: Share): ReturnType<typeof freeOldData> {
  const journals = await readJournals<Journal>(pgdataOf(context.cluster));
  const last = currentJournal(journals) ?? journals.at(-1);
  const isLeftOut = last && !reached(last, 'open') && !(await findShare(context, share));
  if (!last || isLeftOut) return { freedBytes: 0, removed: [] };
  const isLater = groupId(last.id) > groupId(share.id) && last.phase !== 'undone';
  return freeOldData(context, { id: isLater ? share.id : last.id });
}

/** As `abandonRecovery`. `isChanged` if this member has been stopped for a recovery, by this one or by an earlier try. */
export async function abandonMember(context: Context, share: Share): Promise<{ said: string; isChanged: boolean }> {
  const said = await abandonRecovery(context, share);
  const last = currentJournal(await readJournals<Journal>(pgdataOf(context.cluster)));
  return { said, isChanged: last !== undefined && (last.id === share.id || last.phase !== 'open') };
}
