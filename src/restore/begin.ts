import { chmod, lstat, mkdir, realpath, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { awaitArchived } from '../archive/backlog';
import { listLocalWal } from '../archive/local-wal';
import { connectLive, switchSegment } from '../cluster/connect';
import { type Context, pgdataOf } from '../cluster/context';
import { currentJournal, readJournals, withRecoveryLock, writeJournals } from '../cluster/journals';
import { openLocalCluster, openStore } from '../cluster/open-store';
import { isPgtideError, PgtideError, refused } from '../errors';
import type { Archive } from '../history/load';
import { chooseBinaries } from '../postgres/binaries';
import { findControl } from '../postgres/control';
import { type Launch, launchSchema } from '../postgres/launch';
import { findPostmaster } from '../postgres/server';
import { versionOf } from '../postgres/versions';
import { damaged } from '../repository/damaged';
import { inOneLook } from '../repository/one-look';
import { openBackup, type OpenBackup } from '../repository/read-backup/read';
import { holdLease, type Lease } from '../repository/records/leases';
import { damagedBackups } from '../repository/records/reports';
import { touchVerdicts } from '../repository/records/verdicts';
import type { Store } from '../repository/store';
import { isWithin } from '../system/disk';
import { unlessAbsent } from '../system/files';
import { planCopyLayout } from './copy/layout';
import { entriesOf, isStillAside, isTouched } from './files/set-aside';
import { stageWal } from './files/unarchived-wal';
import { requireMovable } from './in-place/file-rights';
import { planInPlaceLayout } from './in-place/layout';
import {
  isReplica,
  type Journal,
  mayHoldNewData,
  mayLoseCommits,
  openStoreOf,
  recoveryFolder,
  type Rewind,
  type RewindOutlook,
} from './journal';
import type { Plan } from './plan/types';
import { bytesLeftOut, placeTablespaces, requireDiskSpace, requireWritable } from './preflight/destination';
import { forgetFailedRehearsal, noteFailedRehearsal } from './preflight/failed-rehearsal';
import { type ProofOptions, provePlan } from './preflight/prove-plan';
import { rehearseStart, triesOwnSettings } from './preflight/rehearsal';
import { needsOf } from './preflight/replay-needs';
import { askRunningServer } from './preflight/running-server';
import { requireWalKept } from './preflight/wal-kept';
import { forecastsOf, planWarningsOf } from './preflight/warnings';
import { readSequenceHistory } from './replay/sequences';
import type { RecoveryRequest } from './request';
import { planRewind } from './rewind/prepare';
import { releaseRewind } from './rewind/roll-back';

/** What a recovery would do. It holds no secret, so it may be printed and may pass through Temporal. */
export interface Preview {
  plan: Plan;
  pgdata: string;
  bin: string;
  port: number | null;
  tablespaces: Record<number, string>;
  /** Where the old data will be kept; null for a copy, a delta, and an empty data directory. */
  keptAt: string | null;
  running: boolean;
  /** The names in the data directory that are not PostgreSQL's data, and stay as they are. */
  spared: string[];
  settings: Record<string, string>;
  advanceSequences: boolean;
  /** Null unless only the pages that changed are put back. */
  rewind: RewindOutlook | null;
}

const ARCHIVE_TIMEOUT_MS = 5000;

function destinationOf(context: Context, request: RecoveryRequest): string {
  return request.copy?.to ?? pgdataOf(context.cluster);
}

/** The identifier of the database system in a data directory. */
export async function systemIn(pgdata: string): Promise<string | null> {
  return (await findControl(pgdata).catch(() => null))?.system.systemId ?? null;
}

export function leaseOf({ id, plan }: Journal): Lease {
  return { id, kind: 'restore', backups: [plan.backup.id], fromLsn: plan.backup.startLsn };
}

/** A WAL folder on a disk of its own outlives the data directory, and may hold the newest commits. */
async function orphanedWalFolder(pgdata: string, plan: Plan, saved: Launch): Promise<string | undefined> {
  const linked = await unlessAbsent(lstat(join(pgdata, versionOf(plan.system.major).walFolder)));
  if (linked || !saved.walLink || plan.backup.pgdata !== pgdata || isWithin(saved.walLink, pgdata)) return undefined;
  const { segments } = await listLocalWal(plan.system, saved.walLink);
  return segments.length > 0 ? realpath(saved.walLink) : undefined;
}

/** An earlier recovery that never opened its data for writes. A new one takes its place, and inherits the old data. */
async function abandonedIn(pgdata: string): Promise<Journal | null> {
  const journal = currentJournal(await readJournals<Journal>(pgdata));
  if (!journal || journal.phase === 'open') return null;
  if (journal.phase === 'undoing') {
    // It cannot end without its backup, so a plain restore may set aside what it has left.
    if (journal.rewind?.needsBackup && !journal.rewind.hasReturned) return null;
    throw refused(`A rollback in ${pgdata} was interrupted.`, 'Finish it with "pgtide rollback".');
  }
  if (!isTouched(journal.moves)) return journal;
  return (await isStillAside(journal.moves)) && !(await mayHoldNewData(journal)) ? journal : null;
}

interface Draft {
  journal: Journal;
  archive: Archive;
  backup: OpenBackup;
  /** How the backup's server was configured. */
  saved: Launch;
  replaces: Journal | null;
}

function isFreshRewind(journal: Journal): journal is Journal & { rewind: Rewind } {
  return journal.rewind?.id === journal.id;
}

/** Plans, and decides where everything goes. Writes nothing but summaries of WAL and verdicts. */
async function draftJournal(
  context: Context,
  store: Store,
  id: string,
  request: RecoveryRequest,
  proof: ProofOptions = {},
): Promise<Draft> {
  const { cluster } = context;
  const pgdata = destinationOf(context, request);
  const { plan, archive } = await provePlan(context, store, request, proof);
  const backup = await openBackup(store, plan.backup);
  const saved = savedLaunch(backup, plan);
  const walLink = request.copy ? undefined : await orphanedWalFolder(pgdata, plan, saved);
  if (walLink && !proof.walLink) return draftJournal(context, store, id, request, { ...proof, proven: plan, walLink });

  plan.diskBytes -= await bytesLeftOut(request, backup);
  const tablespaces = placeTablespaces(plan, request);
  // A copy may come from anyone's repository, so it runs no program that the backup names.
  const bin = await chooseBinaries(plan.system.major, request.bin ?? cluster.bin, request.copy ? [] : [saved.bin]);
  if (request.bin !== undefined && bin !== request.bin) {
    const hint = `PostgreSQL ${plan.system.major} is in ${bin}: leave --bin out.`;
    throw refused(`${request.bin} holds no postgres and pg_ctl that can be run.`, hint);
  }
  const abandoned = await abandonedIn(pgdata);
  const draft = { id, pgdata, phase: 'planned' as const, plan, bin, tablespaces, walLink, notes: [] };
  const layout = request.copy
    ? await planCopyLayout(context, draft, request, saved, abandoned)
    : await planInPlaceLayout(cluster, draft, request, saved, abandoned);
  const journal: Journal = { ...draft, ...layout, oldPosition: abandoned?.oldPosition };
  if (!isFreshRewind(journal)) await requireDiskSpace(journal, backup);
  return { journal, archive, backup, saved, replaces: abandoned };
}

export function savedLaunch({ config }: OpenBackup, plan: Plan): Launch {
  const saved = launchSchema.safeParse(config).data;
  if (saved) return saved;
  throw damaged(`Backup ${plan.backup.id}`, 'its saved configuration cannot be read');
}

/** Proves all that the recovery will need of this host, and completes the journal. Changes nothing. Gives forecasts. */
async function rehearse(
  context: Context,
  { journal, archive, backup, saved }: Draft,
  readOnly = false,
): Promise<string[]> {
  const { plan, request } = journal;
  if (isFreshRewind(journal)) await planRewind(context, archive.reader, journal, backup, readOnly);
  journal.needs = await needsOf(journal, backup, archive.reader);
  const remember = async (error: unknown): Promise<never> => {
    if (!readOnly && triesOwnSettings(journal) && isPgtideError(error, 'refused'))
      await noteFailedRehearsal(journal.pgdata, error.message);
    throw error;
  };
  if (!request.skipRehearsal) plan.warnings.push(...(await rehearseStart(context, journal, backup).catch(remember)));
  const { scratch, standby, noStart } = request.copy ?? {};
  const takesBack = request.copy ? plan.firstLost && !scratch && !standby && !noStart : mayLoseCommits(journal);
  if (request.advanceSequences || (takesBack && !isReplica(journal)))
    journal.sequences = await readSequenceHistory(journal, archive.reader, context.job);
  const live = !request.copy || request.advanceSequences ? await askRunningServer(context, journal) : null;
  journal.superusers = live?.superusers;
  if (journal.sequences && live)
    journal.sequences.files = Object.fromEntries(
      live.sequences.map(({ database, oid, file }) => [`${database}/${oid}`, file]),
    );
  plan.warnings.push(...(await planWarningsOf(journal, saved)));
  return forecastsOf(journal, live);
}

/** Between the question and the answer, a mark may be made anew, or the cluster recovered by someone else. */
function requireAsShown({ plan, request: { shown } }: Journal): void {
  if (!shown) return;
  const { target, liveTimeline, backup, firstLost } = plan;
  const sameCut =
    target.kind === 'immediate'
      ? backup.id === shown.backup
      : shown.firstLost === null || firstLost?.lsn === shown.firstLost;
  if (sameCut && liveTimeline === shown.liveTimeline) return;
  throw refused('The plan has changed since it was shown.', 'Run the command again.');
}

async function previewOf(journal: Journal): Promise<Preview> {
  const { plan, pgdata, bin, request, tablespaces, moves, previous, spared = [] } = journal;
  const [main] = moves;
  const keeps = previous && !request.delta && main && (main.held ?? (await entriesOf(main, main.from)).length > 0);
  const running = (await findPostmaster(pgdata)) !== null;
  return {
    plan,
    pgdata,
    bin,
    port: request.copy?.port ?? null,
    tablespaces,
    keptAt: journal.rewind?.folder ?? (keeps ? main.to : null),
    running,
    spared,
    settings: request.settings ?? {},
    advanceSequences: request.advanceSequences ?? false,
    rewind: (isFreshRewind(journal) && journal.rewind.outlook) || null,
  };
}

async function lookingAtRepository<T>(
  { cluster }: Context,
  { system }: RecoveryRequest,
  work: (store: Store) => Promise<T>,
): Promise<T> {
  return inOneLook(await openStore(cluster, system), (store, askEarly) => {
    askEarly(
      () => damagedBackups(store),
      () => touchVerdicts(store),
    );
    return work(store);
  });
}

export async function previewRecovery(
  context: Context,
  { id, request, ...proof }: { id: string; request: RecoveryRequest } & Pick<ProofOptions, 'readOnly' | 'trusting'>,
): Promise<Preview> {
  return lookingAtRepository(context, request, async (store) => {
    const draft = await draftJournal(context, store, id, request, proof);
    await requireMovable(draft.journal);
    const forecasts = await rehearse(context, draft, proof.readOnly);
    draft.journal.plan.warnings.push(...forecasts);
    return previewOf(draft.journal);
  });
}

/** Best effort: where archiving is stalled, the plan takes the server's own WAL files instead. */
async function archiveOpenSegment({ cluster, job }: Context): Promise<void> {
  const live = await openLocalCluster(cluster);
  const connection = await connectLive(cluster);
  const name = await connection.use(() => switchSegment(connection, live.store.system), job.signal);
  await awaitArchived(live, [name], ARCHIVE_TIMEOUT_MS, job);
}

/** The share of a replica in the recovery that the leader has planned. Pure. */
function asReplica(request: RecoveryRequest, { backup, timeline }: Plan): RecoveryRequest {
  if (!request.member) return request;
  const { delta, rewind, bin, system, tablespaces, settings, allowFlawed, command } = request;
  return {
    ...{ delta, rewind, bin, system, tablespaces, settings, allowFlawed, command },
    target: { kind: 'immediate' },
    backup: backup.id,
    timeline,
    skipRehearsal: true,
    member: { ...request.member, follows: true },
  };
}

/** Plans and opens the journal. Nothing of the cluster is touched. Safe to repeat. */
export async function beginRecovery(
  context: Context,
  {
    id,
    systemId,
    leaders,
    ...asked
  }: { id: string; request: RecoveryRequest; leaders?: Plan; systemId?: string | null },
): Promise<Preview> {
  const request = leaders ? asReplica(asked.request, leaders) : asked.request;
  const pgdata = destinationOf(context, request);
  const begun = (await readJournals<Journal>(pgdata)).find((journal) => journal.id === id);
  if (begun) return previewOf(begun);

  if (systemId !== undefined && systemId !== (await systemIn(pgdata))) {
    const message = `${pgdata} holds another database system than when the command was given.`;
    throw refused(message, 'Run the command again.');
  }

  const draft = (proof?: ProofOptions): Promise<Draft> =>
    lookingAtRepository(context, request, (store) => draftJournal(context, store, id, request, proof));
  let drafted = await draft();
  const { wal, local } = drafted.archive.reader.inventory;
  if (local?.running && drafted.journal.plan.wal.unarchived.some(({ name }) => wal.get(name)?.kind === 'local')) {
    await archiveOpenSegment(context).catch(() => context.job.signal.throwIfAborted());
    drafted = await draft({ proven: drafted.journal.plan });
  }
  const { journal, archive, replaces } = drafted;
  requireAsShown(journal);
  for (const folder of [pgdata, ...Object.values(journal.tablespaces)]) await requireWritable(folder);
  await requireMovable(journal);
  const forecasts = await rehearse(context, drafted);
  if (request.inspect || request.copy?.noStart) journal.plan.warnings.push(...forecasts);
  await holdLease(archive.reader.store, leaseOf(journal));
  await requireWalKept(archive.reader.store, journal);
  await mkdir(pgdata, { recursive: true, mode: 0o700 });
  if (((await stat(pgdata)).mode & 0o027) !== 0) await chmod(pgdata, 0o700);

  const open = async (): Promise<void> => {
    const [journals, abandoned] = [await readJournals<Journal>(pgdata), await abandonedIn(pgdata)];
    if (JSON.stringify(abandoned) !== JSON.stringify(replaces)) {
      throw new PgtideError('busy', `Another recovery is at work in ${pgdata}.`, 'Wait for it to end.');
    }
    await stageWal(journal, archive);
    if (replaces?.rewind && replaces.rewind.id !== journal.rewind?.id)
      await releaseRewind(replaces.rewind, () => openStoreOf(context.cluster, replaces));
    await writeJournals(pgdata, [...journals.filter((other) => other.id !== replaces?.id), journal]);
    await forgetFailedRehearsal(pgdata);
    if (replaces) await rm(recoveryFolder(replaces), { recursive: true, force: true });
  };
  await withRecoveryLock(pgdata, context.job, open, 5000);
  return previewOf(journal);
}
