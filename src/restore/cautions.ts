import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { isRecovering } from '../archive/recovering';
import type { Launch } from '../postgres/launch';
import { effectiveSettings } from '../postgres/settings/flatten';
import { namesIn } from '../system/files';
import { currentJournal, type Journal, readJournals } from './journal';
import { walFolderOf } from './wal';

/** What the operator should know before saying yes, beyond what the planner saw. `saved` is from the backup. */
export async function cautionsOf(journal: Journal, saved: Launch): Promise<string[]> {
  const { pgdata, plan, request, launch, previous } = journal;
  if (request.copy) {
    const sharesHost = request.copy.standby && existsSync(plan.backup.pgdata);
    const caution =
      'This standby shares a host with its source. It stops rather than replay a CREATE TABLESPACE, and must then be made anew.';
    return sharesHost ? [caution] : [];
  }
  const slots = await namesIn(join(pgdata, 'pg_replslot'));
  const last = currentJournal(await readJournals(pgdata));
  const isStandby = isRecovering(pgdata) && (!last || last.phase === 'open');
  const broken = (previous?.launch.config.files ?? []).filter(({ path, base64 }) =>
    launch.config.files.some((file) => file.path === path && file.base64 !== base64),
  );
  return [
    broken.length > 0 &&
      `The backup's copy stands in for ${broken.map(({ path }) => path).join(', ')}. Check it for old settings and rules.`,
    request.delta &&
      `${journal.moves[0]?.state === 'pending' ? 'With --delta the old data is' : 'An earlier --delta has left the old data'} overwritten, so this recovery cannot be rolled back. Its unarchived WAL is kept.`,
    isStandby && 'This server is a standby, and will come back as a primary. Make sure that the old primary is down.',
    slots.length > 0 && `Replication slots are not restored (${slots.join(', ')}), and standbys must be made anew.`,
    !!effectiveSettings(launch.config).get('synchronous_standby_names') &&
      'synchronous_standby_names is set, so commits will wait until a standby is made anew, or you clear that setting.',
    saved.walLink !== undefined &&
      !journal.walLink &&
      !existsSync(walFolderOf(journal)) &&
      `The WAL lay in ${saved.walLink}, and none is there now. If that disk is only unmounted, mount it first: it may hold the newest commits.`,
  ].filter((caution) => typeof caution === 'string');
}
