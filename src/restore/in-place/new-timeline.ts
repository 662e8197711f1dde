// After a rollback, the abandoned timeline would be the highest, and standbys and every other tool follow the highest.
// So the old data begins one that is higher still. PostgreSQL does that itself, in single-user mode, replaying nothing.
import { readFile, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { readJournals } from '../../cluster/journals';
import { PgtideError } from '../../errors';
import { type Control, findControl, readControl } from '../../postgres/control';
import { databaseFolders } from '../../postgres/database-folders';
import { historyName } from '../../postgres/lsn';
import { isRecovering } from '../../postgres/signal-files';
import type { Store } from '../../repository/store';
import { getWal } from '../../repository/wal';
import { mapLimited } from '../../system/async';
import { namesIn, syncPath, unlessAbsent, writeDurably } from '../../system/files';
import { rolledBackWal, walFolderOf } from '../files/unarchived-wal';
import { type Journal, saveJournal } from '../journal';
import { settingLines } from '../settings/config-files';
import { runSingleUser } from './single-user';

const HIDDEN = '.pgtide-hidden';
const TRIGGERS = ['recovery.signal', 'recovery.conf'];
/** Where a slot's state file names its database, which only a logical slot has. */
const SLOT_DATABASE_AT = 80;

/** Any recovery empties the unlogged tables, which it knows by their init forks. */
async function renameInitForks(pgdata: string, from: string, to: string): Promise<void> {
  await mapLimited(await databaseFolders(pgdata), 4, async ({ path }) => {
    const folder = join(pgdata, path);
    const names = (await namesIn(folder)).filter((name) => name.endsWith(`_init${from}`));
    for (const name of names) await rename(join(folder, name), join(folder, name.replace(/_init.*/, `_init${to}`)));
    if (names.length > 0) await syncPath(folder);
  });
}

async function hasLogicalSlot(pgdata: string): Promise<boolean> {
  const folder = join(pgdata, 'pg_replslot');
  const states = await Promise.all(
    (await namesIn(folder)).map((name) => unlessAbsent(readFile(join(folder, name, 'state')))),
  );
  return states.some((state) => state && state.readUInt32LE(SLOT_DATABASE_AT) !== 0);
}

/**
 * Puts the history files of the timelines above the old data's into its WAL folder, and gives the last one's number.
 * PostgreSQL takes the first number that has none, and a standby asks its primary for each.
 */
async function gatherHistories(journal: Journal, from: number, store: () => Promise<Store>): Promise<number> {
  const own = walFolderOf(journal);
  const folders = [
    own,
    ...(await readJournals<Journal>(journal.pgdata)).flatMap((other) => rolledBackWal(other) ?? []),
  ];
  for (let timeline = from; ; timeline++) {
    const name = historyName(timeline + 1);
    const [present, ...kept] = await Promise.all(folders.map((folder) => unlessAbsent(readFile(join(folder, name)))));
    if (present) continue;
    const stored = await store()
      .then((open) => getWal(open, name))
      .catch(() => null);
    const bytes = stored?.bytes ?? kept.find((file) => file !== null);
    if (!bytes) return timeline;
    await writeDurably(join(own, 'archive_status', `${name}.${stored ? 'done' : 'ready'}`), '');
    await writeDurably(join(own, name), bytes);
  }
}

async function promote(journal: Journal, { version: { recoveryConf }, state }: Control): Promise<string> {
  const { pgdata } = journal;
  const nothingToFetch = { restore_command: 'exit 1' };
  const blanks = ['', '_name', '_time', '_xid', '_lsn'].map((suffix) => [`recovery_target${suffix}`, ''] as const);
  const settings = {
    ...(!recoveryConf && {
      ...nothingToFetch,
      ...Object.fromEntries(blanks),
      recovery_target_timeline: 'current',
      recovery_end_command: '',
      archive_cleanup_command: '',
    }),
    hot_standby: 'off',
    ...(journal.plan.system.major >= 15 && { allow_in_place_tablespaces: 'on' }),
  };
  if (state === 'shut-down') await renameInitForks(pgdata, '', HIDDEN);
  await writeDurably(join(pgdata, TRIGGERS[Number(recoveryConf)]!), recoveryConf ? settingLines(nothingToFetch) : '');
  await rm(join(pgdata, 'standby.signal'), { force: true });
  return runSingleUser(journal, settings);
}

/** Leaves nothing of a promotion that ended or was killed, but its timeline. The server is stopped. */
export async function endPromotion(journal: Journal): Promise<void> {
  if (!journal.promoting) return;
  for (const name of TRIGGERS) await rm(join(journal.pgdata, name), { force: true });
  await renameInitForks(journal.pgdata, HIDDEN, '');
}

function keepsTimeline(why: string): PgtideError {
  return new PgtideError('failed', why);
}

/** Gives the old data's timeline once that is higher than `abandoned`, or throws why it is not. Safe to repeat, after `endPromotion`. */
export async function beginTimelineAbove(
  journal: Journal,
  abandoned: number,
  store: () => Promise<Store>,
): Promise<number> {
  const { pgdata, previous, plan } = journal;
  const before = await findControl(pgdata);
  if (before?.system.systemId !== plan.system.systemId) throw keepsTimeline('it is not the cluster that was recovered');
  if (before.timeline > abandoned) return before.timeline;
  if (!journal.leadsRollback) {
    if (isRecovering(pgdata)) throw keepsTimeline("it is a standby's");
    if (!previous?.running || (before.state !== 'shut-down' && !journal.promoting))
      throw keepsTimeline('its server was not running, or did not shut down cleanly');
  }
  if (plan.system.major < 10 && (await hasLogicalSlot(pgdata)))
    throw keepsTimeline('in PostgreSQL 9.6 its logical replication slots cannot follow another');
  const begun = (await readJournals<Journal>(pgdata)).map((other) => other.abandons ?? 0);
  const last = await gatherHistories(journal, before.timeline, store);
  if (last < Math.max(abandoned, ...begun))
    throw keepsTimeline(`the history file ${historyName(last + 1)} cannot be had`);
  await saveJournal(Object.assign(journal, { promoting: true }));
  const said = await promote(journal, before).finally(() => endPromotion(journal));
  const { timeline } = await readControl(pgdata);
  if (timeline > abandoned) return timeline;
  throw keepsTimeline(`PostgreSQL did not begin another (${said})`);
}
