import { existsSync } from 'node:fs';
import { lstat } from 'node:fs/promises';
import { join } from 'node:path';
import { escapeLiteral } from 'pg';
import { currentJournal, readJournals } from '../../cluster/journals';
import { isServerFolder } from '../../postgres/data-files';
import type { Launch } from '../../postgres/launch';
import { effectiveSettings } from '../../postgres/settings/flatten';
import { isRecovering } from '../../postgres/signal-files';
import { namesIn } from '../../system/files';
import { listSome, plural, printable } from '../../text/format';
import { formatMoment } from '../../text/moment';
import { describeTarget } from '../../text/target';
import { fittingHost } from '../copy/settings';
import { walFolderOf } from '../files/unarchived-wal';
import { type Journal, mayLoseCommits } from '../journal';
import { raisedLimits } from '../settings/overrides';
import type { RunningServerFacts } from './running-server';

type Warnings = (string | false | undefined)[];

function ofSettings(journal: Journal): Warnings {
  const lines = (settings: object): string =>
    Object.entries(settings)
      .map(([name, value]) => `${name} = ${value}`)
      .join(' and ');
  const [fitting, raised] = [lines(fittingHost(journal)), lines(raisedLimits(journal))];
  return [
    fitting !== '' && `To fit this host, the copy gets ${fitting}. --set NAME=VALUE chooses otherwise.`,
    raised !== '' && `The recovered server gets ${raised}, since its data needs more than its configuration gives.`,
  ];
}

function ofPrepared({ needs }: Journal): Warnings {
  const gids = needs?.prepared.map((gid) => printable(escapeLiteral(gid))) ?? [];
  return [
    gids.length > 0 &&
      `At the target, ${plural(gids.length, 'transaction is', 'transactions are')} prepared and not yet decided: ${listSome(gids)}. ` +
        'Each holds its locks until you end it with ROLLBACK PREPARED or COMMIT PREPARED.',
  ];
}

function ofCopy({ plan, request: { copy }, launch }: Journal): Warnings {
  const libraries = effectiveSettings(launch.config).get('shared_preload_libraries');
  const loads = !!libraries && !copy?.backgroundWorkers && !copy?.scratch;
  return [
    copy?.standby &&
      existsSync(plan.backup.pgdata) &&
      'This standby shares a host with its source. It stops rather than replay a CREATE TABLESPACE, and must then be made anew.',
    loads &&
      (copy?.standby
        ? `A standby cannot turn background workers off. Once it is promoted, those of ${printable(libraries)} run, and may connect to the source.`
        : `The copy runs no background workers, such as those of ${printable(libraries)}, since they could reach its source. --background-workers allows them.`),
  ];
}

/** What the world outside has seen of the commits that are left out. */
function ofOutside(journal: Journal, live: RunningServerFacts | null): Warnings {
  const { sequences, needs, request } = journal;
  if (!mayLoseCommits(journal)) return [];
  const subscriptions = live?.subscriptions.map(printable) ?? [];
  const used = Object.keys(sequences?.ranges ?? {});
  const names = (live?.sequences ?? [])
    .filter(({ database, file }) => sequences?.ranges[`${database}/${file}`])
    .map(({ name, databaseName }) => printable(`${name} in database ${databaseName}`));
  const gone = used.length - names.length;
  if (names.length > 0 && gone > 0) names.push(`${plural(gone, 'other')} that the server no longer has`);
  // Those of a table that was made after the target do not go back, but vanish; the result is exact.
  const mayRepeatIds = !request.advanceSequences && (used.length > 0 || sequences?.isWhole === false);
  return [
    (live ? subscriptions.length > 0 : (needs?.origins ?? 0) > 0) &&
      `Subscriptions${live ? ` (${listSome(subscriptions)})` : ''} will be disabled, since a publisher does not send again the changes that this recovery leaves out. The result says how to go on.`,
    mayRepeatIds &&
      `Sequences go back too${names.length > 0 ? ` (${listSome(names)})` : ''}, so ids that users already hold would be given out again. --advance-sequences prevents that.`,
  ];
}

async function linkedFolders({ pgdata }: Journal): Promise<string[]> {
  const names = (await namesIn(pgdata)).filter(isServerFolder);
  const statuses = await Promise.all(names.map((name) => lstat(join(pgdata, name)).catch(() => null)));
  return names.filter((_, index) => statuses[index]?.isSymbolicLink());
}

/** What the operator should know before saying yes, beyond what the planner saw. `saved` is from the backup. */
export async function planWarningsOf(journal: Journal, saved: Launch): Promise<string[]> {
  const own = journal.request.copy ? ofCopy(journal) : await ofCluster(journal, saved);
  return [...own, ...ofSettings(journal)].filter((warning) => typeof warning === 'string');
}

/** What the result will say exactly, once the server is open. */
export function forecastsOf(journal: Journal, live: RunningServerFacts | null): string[] {
  const forecasts = [...(journal.request.copy ? [] : ofOutside(journal, live)), ...ofPrepared(journal)];
  return forecasts.filter((forecast) => typeof forecast === 'string');
}

async function ofCluster(journal: Journal, saved: Launch): Promise<Warnings> {
  const { pgdata, plan, request, launch, previous } = journal;
  const links = await linkedFolders(journal);
  const { member } = request;
  // Patroni makes these again, by such names.
  const ofMembers = [...(member?.group ?? []), ...(member?.without ?? [])].map((name) =>
    name.toLowerCase().replace(/[-.]/g, '_'),
  );
  const slots = (await namesIn(join(pgdata, 'pg_replslot'))).filter((name) => !ofMembers.includes(name));
  const last = currentJournal(await readJournals<Journal>(pgdata));
  const isStandby = isRecovering(pgdata) && (!last || last.phase === 'open');
  const broken = (previous?.launch.config.files ?? []).filter(({ path, base64 }) =>
    launch.config.files.some((file) => file.path === path && file.base64 !== base64),
  );
  return [
    plan.repeats &&
      `The cluster was already recovered to this moment, at ${formatMoment(plan.repeats)}, and that recovery finished. ` +
        (plan.firstLost || plan.timeline !== plan.liveTimeline
          ? 'Doing it again leaves out all that has been committed since.'
          : 'There is no need to do it again.'),
    !plan.repeats &&
      last?.phase === 'open' &&
      !last.request.copy &&
      `An earlier recovery, to ${describeTarget(last.plan.target)}, has already finished, and is not accepted yet. This is a new one.`,
    links.length > 0 &&
      `In the data directory, ${links.join(' and ')} will be restored as a plain folder in place of the link. The folder that the link leads to is not touched.`,
    broken.length > 0 &&
      `The backup's copy stands in for ${broken.map(({ path }) => path).join(', ')}. Check it for old settings and rules.`,
    request.delta &&
      `${journal.moves[0]?.state === 'pending' ? 'With --delta the old data is' : 'An earlier --delta has left the old data'} overwritten, so this recovery cannot be rolled back. Its unarchived WAL is kept.`,
    journal.rewind &&
      journal.rewind.id !== journal.id &&
      'This takes the place of an unfinished rewind, so it compares every page with the backup. A rollback still gives the data from before that rewind.',
    isStandby &&
      !member &&
      'This server is a standby, and will come back as a primary. Make sure that the old primary is down.',
    slots.length > 0 &&
      `Replication slots are not restored (${slots.join(', ')}), and standbys${member ? ' outside the group' : ''} must be made anew.`,
    !member &&
      !!effectiveSettings(launch.config).get('synchronous_standby_names') &&
      'synchronous_standby_names is set, so commits will wait until a standby is made anew, or you clear that setting.',
    saved.walLink !== undefined &&
      !journal.walLink &&
      !existsSync(walFolderOf(journal)) &&
      `The WAL lay in ${saved.walLink}, and none is there now. If that disk is only unmounted, mount it first: it may hold the newest commits.`,
  ];
}
