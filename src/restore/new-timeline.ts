// After a rollback, the abandoned timeline would be the highest, and standbys and every other tool follow the highest.
// So the old data begins one that is higher still. PostgreSQL does that itself, in single-user mode, replaying nothing.
import { rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { isRecovering } from '../archive/recovering';
import { PgtideError } from '../errors';
import { findControl, readControl } from '../postgres/control';
import { databaseFolders } from '../postgres/database-folders';
import { historyName } from '../postgres/lsn';
import { mapLimited } from '../system/async';
import { namesIn, syncPath, writeDurably } from '../system/files';
import type { Job } from '../system/job';
import { attempt } from '../system/run';
import { settingLines } from './config-files';
import { type Journal, recoveryFolder, saveJournal } from './journal';

const HIDDEN = '.pgtide-hidden';
const TRIGGERS = ['recovery.signal', 'recovery.conf'];

/** Any recovery empties the unlogged tables, which it knows by their init forks. */
async function renameInitForks(pgdata: string, from: string, to: string): Promise<void> {
  await mapLimited(await databaseFolders(pgdata), 4, async ({ path }) => {
    const folder = join(pgdata, path);
    const names = (await namesIn(folder)).filter((name) => name.endsWith(`_init${from}`));
    for (const name of names) await rename(join(folder, name), join(folder, name.replace(/_init.*/, `_init${to}`)));
    if (names.length > 0) await syncPath(folder);
  });
}

async function runPromotion(journal: Journal, abandoned: number, job: Job): Promise<void> {
  const { pgdata } = journal;
  const { bin, launch } = journal.previous as NonNullable<Journal['previous']>;
  const { version, timeline } = await readControl(pgdata);
  // PostgreSQL takes the first number whose history file it cannot fetch, and does not read those that it can.
  const taken = Array.from({ length: abandoned - timeline }, (_, index) => historyName(timeline + 1 + index));
  const fetching = { restore_command: `case %f in ${taken.join('|')}) : >%p ;; *) exit 1 ;; esac` };
  const blanks = ['', '_name', '_time', '_xid', '_lsn'].map((suffix) => [`recovery_target${suffix}`, ''] as const);
  const settings = {
    ...(!version.recoveryConf && {
      ...fetching,
      ...Object.fromEntries(blanks),
      recovery_target_timeline: 'current',
      recovery_end_command: '',
      archive_cleanup_command: '',
    }),
    hot_standby: 'off',
    logging_collector: 'off',
    log_destination: 'stderr',
  };
  const options = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  await renameInitForks(pgdata, '', HIDDEN);
  await writeDurably(
    join(pgdata, TRIGGERS[Number(version.recoveryConf)]!),
    version.recoveryConf ? settingLines(fetching) : '',
  );
  const args = ['--single', '-D', pgdata, ...launch.options, ...options, 'template1'];
  // Not cancellable: it takes a moment, and a kill would leave the data in need of crash recovery.
  job.progress({ doing: 'Beginning a new timeline' });
  const { stderr } = await attempt(join(bin, 'postgres'), args, { cwd: pgdata });
  await writeDurably(recoveryFolder(journal, 'rollback.log'), stderr);
}

/** Leaves nothing of a promotion that ended or was killed, but its timeline. The server is stopped. */
export async function endPromotion(journal: Journal): Promise<void> {
  if (!journal.promoting) return;
  for (const name of TRIGGERS) await rm(join(journal.pgdata, name), { force: true });
  await renameInitForks(journal.pgdata, HIDDEN, '');
}

/**
 * Gives the old data's timeline once that is higher than `abandoned`; null for data that was not a running primary's, or
 * was not shut down cleanly. Safe to repeat, after `endPromotion`.
 */
export async function beginTimelineAbove(journal: Journal, abandoned: number, job: Job): Promise<number | null> {
  const { pgdata, previous, plan } = journal;
  const before = await findControl(pgdata);
  if (before?.system.systemId !== plan.system.systemId) return null;
  if (before.timeline > abandoned) return before.timeline;
  const isSound = before.state === 'shut-down' || journal.promoting === true;
  if (!previous?.running || !isSound || isRecovering(pgdata)) return null;
  await saveJournal(Object.assign(journal, { promoting: true }));
  await runPromotion(journal, abandoned, job).finally(() => endPromotion(journal));
  const { timeline } = await readControl(pgdata);
  if (timeline > abandoned) return timeline;
  throw new PgtideError('failed', `PostgreSQL did not begin one; see ${recoveryFolder(journal, 'rollback.log')}.`);
}
