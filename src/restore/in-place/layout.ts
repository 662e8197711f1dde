import { join, relative } from 'node:path';
import { reached } from '../../cluster/journals';
import { unfinishedRecovery } from '../../cluster/unfinished-recovery';
import type { ClusterConfig } from '../../config/types';
import { refused } from '../../errors';
import { isUnderPatroni } from '../../patroni/cache';
import { type PatroniFile, readPatroniFile } from '../../patroni/file';
import { findControl } from '../../postgres/control';
import { isClusterData } from '../../postgres/data-files';
import { type Launch, readLaunch } from '../../postgres/launch';
import { findPostmaster } from '../../postgres/server';
import { versionOf } from '../../postgres/versions';
import { realPlace } from '../../system/disk';
import { namesIn } from '../../system/files';
import {
  asideName,
  isTouched,
  type Move,
  namesHoldingData,
  planMoves,
  planTablespaceMoves,
  planWalMove,
  untouchedNames,
} from '../files/set-aside';
import { withoutFence } from '../group/fence';
import type { BeforeLayout, Journal, Layout, Rewind } from '../journal';
import { inUse, tablespacesOf } from '../preflight/destination';
import type { RecoveryRequest } from '../request';
import { cannotRewind } from '../rewind/present';
import { launchLeftBy, mergeLaunch } from '../settings/config-files';

async function requireReplaceable(
  { patroni }: ClusterConfig,
  { pgdata, plan }: BeforeLayout,
  request: RecoveryRequest,
): Promise<void> {
  if ((patroni || isUnderPatroni(pgdata)) && !request.member) {
    throw refused(
      `Patroni manages ${pgdata}, and would fail over or start the server in the middle of a recovery.`,
      `To recover the whole group, ${patroni ? 'run this on a member, without --host' : 'first run "pgtide init --patroni FILE" on each member'}. For a copy, add --to DIR.`,
    );
  }
  const present = (await findControl(pgdata))?.system.systemId ?? plan.system.systemId;
  if (present === plan.system.systemId || (request.system !== undefined && !request.delta)) return;
  throw refused(
    `${pgdata} holds another cluster (system ${present}) than the backups (system ${plan.system.systemId}).`,
    `To set it aside and replace it all the same, pass --system ${plan.system.systemId}${request.delta ? ', without --delta' : ''}.`,
  );
}

async function holdsSameSystem(pgdata: string, { system }: RecoveryRequest): Promise<boolean> {
  return system === undefined || ((await findControl(pgdata))?.system.systemId ?? system) === system;
}

/** Decides what is set aside where, and which configuration the recovered server gets. */
export async function planInPlaceLayout(
  cluster: ClusterConfig,
  draft: BeforeLayout,
  request: RecoveryRequest,
  saved: Launch,
  abandoned: Journal | null,
): Promise<Layout> {
  const { pgdata, tablespaces, plan, id, walLink } = draft;
  const { major } = plan.system;
  await requireReplaceable(cluster, draft, request);
  const linked = await tablespacesOf(pgdata);
  const inherited = abandoned?.moves.filter(({ state }) => state !== 'pending') ?? [];
  const locations = await Promise.all(Object.values(tablespaces).map(realPlace));
  for (const location of locations) {
    const ours = linked.includes(location) || inherited.some(({ from }) => from === location);
    const wasOurs = plan.backup.pgdata === pgdata && !Object.values(request.tablespaces ?? {}).includes(location);
    if (ours || wasOurs) continue;
    if ((await namesIn(location)).some((name) => name.startsWith(`PG_${major}_`))) throw inUse(location);
  }

  const { walFolder } = versionOf(major);
  // Over half a restore, the first one's choice stands: the old data is either safe aside, or overwritten already.
  const { delta, rewind } = inherited.length > 0 && abandoned ? abandoned.request : request;
  if (rewind && inherited.length === 0 && (await unfinishedRecovery(pgdata)))
    throw cannotRewind(pgdata, 'it holds what an earlier recovery left unfinished');
  const walMove = await planWalMove(pgdata, walLink ?? join(pgdata, walFolder), id);
  // Replay fills a tablespace that the backup lacks, and must not find the files of a later time there.
  const backedUp = await Promise.all(plan.backup.tablespaces.map(({ oid }) => realPlace(tablespaces[oid] ?? '/')));
  const real = await realPlace(pgdata);
  // To a rewind, one that lies among the cluster's own files is a folder like any other.
  const isSurveyed = (location: string): boolean => rewind === true && isClusterData(relative(real, location));
  const unknown = [...linked, ...locations].filter((location) => !backedUp.includes(location) && !isSurveyed(location));
  // Another cluster's configuration and keys go aside with it.
  const dataAnd = (await holdsSameSystem(pgdata, request))
    ? await namesHoldingData(pgdata, [...linked, ...locations])
    : undefined;
  const spared = inherited.length > 0 ? abandoned?.spared : dataAnd && (await untouchedNames(pgdata, dataAnd));
  const fresh =
    delta || rewind
      ? { moves: [walMove, ...planTablespaceMoves(unknown, major, id)], oldWal: walMove.to }
      : await planMoves(pgdata, walFolder, [...linked, ...locations], major, id, { walLink, dataAnd });
  const moves: Move[] = [
    ...fresh.moves.map((move) => inherited.find(({ from }) => from === move.from) ?? move),
    ...inherited.filter(({ from }) => !fresh.moves.some((move) => move.from === from)),
  ];

  const oldWal = inherited.length > 0 ? (abandoned?.oldWal ?? null) : fresh.oldWal;
  const { launch, previous } = await chooseLaunch(draft, request, saved, abandoned);
  return {
    launch: cluster.patroni ? asMemberLaunch(launch, readPatroniFile(cluster.patroni.file)) : launch,
    previous,
    moves,
    oldWal,
    spared,
    request: { ...request, delta, rewind },
    rewind: inherited.length > 0 ? abandoned?.rewind : rewind ? placeRewind(draft) : undefined,
  };
}

/** The backup, which stands in for what is lost, may be another member's. A fence is of an earlier recovery. Pure. */
function asMemberLaunch({ options, config, ...rest }: Launch, { listen }: PatroniFile): Launch {
  const own = ['-c', `listen_addresses=${listen.addresses}`, '-c', `port=${listen.port}`];
  const files = config.files.map(({ path, base64 }) => {
    return { path, base64: withoutFence(Buffer.from(base64, 'base64')).toString('base64') };
  });
  return { ...rest, options: [...options, ...own], config: { ...config, files } };
}

function placeRewind({ id, pgdata, plan: { backup }, tablespaces }: BeforeLayout): Rewind {
  const within = (folder: string): string => join(folder, `${asideName(id)}-saved`);
  const tablespaceFolders = Object.fromEntries(backup.tablespaces.map(({ oid }) => [oid, within(tablespaces[oid]!)]));
  return { id, backup, tablespaces, folder: within(pgdata), tablespaceFolders };
}

/** How the recovered server is to be started, and how the old one was. */
async function chooseLaunch(
  { pgdata, plan, bin }: BeforeLayout,
  request: RecoveryRequest,
  saved: Launch,
  abandoned: Journal | null,
): Promise<Pick<Journal, 'launch' | 'previous'>> {
  if (abandoned && isTouched(abandoned.moves))
    return { launch: await launchLeftBy(abandoned), previous: abandoned.previous };
  const unfinished = await unfinishedRecovery<Journal>(pgdata);
  const isLeftover = unfinished !== null && reached(unfinished, 'set-aside');
  const present = isLeftover
    ? await launchLeftBy(unfinished)
    : await readLaunch(pgdata, plan.backup.pgdata === pgdata ? saved : undefined);
  // A rollback starts a server that an earlier recovery stopped, and never one that is locked.
  const stoppedEarlier = abandoned?.phase !== 'planned' && abandoned?.previous?.running === true;
  const running = !isLeftover && (stoppedEarlier || (await findPostmaster(pgdata)) !== null);
  return {
    launch: mergeLaunch(pgdata, saved, present, await holdsSameSystem(pgdata, request)),
    previous: { launch: present, bin: present.bin ?? bin, running },
  };
}
