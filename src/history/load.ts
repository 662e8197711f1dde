import { readFile } from 'node:fs/promises';
import { findOtherHistory, listLocalWal } from '../archive/local-wal';
import { awaitStreamed } from '../archive/remote/await-streamed';
import { connectLive, flushedPosition, primaryPosition } from '../cluster/connect';
import type { Context } from '../cluster/context';
import { openRemoteCluster } from '../cluster/open-store';
import type { RemoteConfig } from '../config/types';
import { messageOf } from '../errors';
import { withConnection } from '../postgres/connection';
import { findControl } from '../postgres/control';
import { findPostmaster } from '../postgres/server';
import { isStandby } from '../postgres/signal-files';
import { type BackupListing, listBackups } from '../repository/backups';
import { remedy } from '../repository/damaged';
import { readHorizons } from '../repository/records/horizons';
import { listTimelineRecords, readHistory } from '../repository/records/timelines';
import type { Store } from '../repository/store';
import { getWal, listHistories } from '../repository/wal';
import { allInOrder, mapLimited } from '../system/async';
import { now } from '../text/moment';
import type { Inventory, WalSource } from './inventory';
import { WalReader } from './wal-reader';
import { chooseSources, listFolders, sortFolders } from './wal-sources';

const STREAM_TIMEOUT_MS = 20_000;

type ServerFacts = Pick<Inventory, 'local' | 'replaying'> & Pick<Archive, 'unreached'>;

/** Where a remote server stands, with its WAL in the repository up to there. A recovery must do without either. */
async function reachRemoteServer(context: Context, remote: RemoteConfig, store: Store): Promise<ServerFacts> {
  const { cluster, job } = context;
  if (cluster.swapped) return { local: null };
  try {
    const live = await openRemoteCluster(context, remote);
    if (live.store.system.systemId !== store.system.systemId) return { local: null };
    const position = await withConnection(
      connectLive(cluster),
      (open) => flushedPosition(open, store.system),
      job.signal,
    );
    await awaitStreamed(context, live, STREAM_TIMEOUT_MS, position?.flushed);
    return {
      local: position && {
        timeline: position.timeline,
        reached: position.flushed,
        running: true,
        idleUntil: position.at,
      },
    };
  } catch (error) {
    job.signal.throwIfAborted();
    return { local: null, unreached: messageOf(error) };
  }
}

/** What the data directory says, if it holds this system. `exact` waits until asynchronous commits are in its WAL files. */
async function findLocalServer({ cluster, job }: Context, store: Store, exact: boolean): Promise<ServerFacts> {
  const control = cluster.pgdata ? await findControl(cluster.pgdata).catch(() => null) : null;
  if (!cluster.pgdata || control?.system.systemId !== store.system.systemId) return { local: null };
  if (await findPostmaster(cluster.pgdata)) {
    const connection = await connectLive(cluster).catch(() => null);
    const position = await connection
      ?.use((open) => (exact ? flushedPosition : primaryPosition)(open, control.system), job.signal)
      .catch(() => null);
    if (position)
      return {
        local: { timeline: position.timeline, reached: position.flushed, running: true, idleUntil: position.at },
      };
  }
  if (control.state === 'archive-recovery' || control.state === 'shut-down-in-recovery') {
    const replaying = Math.max(control.timeline, control.minRecovery.timeline);
    return { local: null, replaying: (await isStandby(cluster.pgdata)) ? replaying : undefined };
  }
  const idleUntil = control.state === 'shut-down' ? now() : null;
  return { local: { timeline: control.timeline, reached: control.checkpoint + 1n, running: false, idleUntil } };
}

export interface Archive {
  reader: WalReader;
  listing: BackupListing;
  /** History files that only a local WAL folder has. */
  localHistories: { name: string; path: string }[];
  /** A segment that the first WAL folder has with other content than the repository. That folder is then left out. */
  otherHistory: string | null;
  /** Why the newest WAL of a remote server could not be had. */
  unreached?: string;
}

export async function loadHistories(store: Store): Promise<Inventory['histories']> {
  const entries = await mapLimited(await listHistories(store), 32, async ({ name, key }) => {
    const hint = `Move ${store.path(key)} out of ${store.storage.place}, and store the copy in the server's WAL folder with "pgtide wal-push".`;
    const history = await getWal(store, name)
      .then((file) => readHistory(name, file?.bytes ?? Buffer.alloc(0)))
      .catch(remedy(hint));
    return [parseInt(name, 16), history] as const;
  });
  return new Map(entries);
}

interface LoadOptions {
  /** Given if the server's newest WAL is wanted too. That of a remote server is streamed first. */
  walFolders?: string[];
  withMirror?: boolean;
  /** Leave the repository as it is: keep no summary of what is read. */
  readOnly?: boolean;
  /** An earlier inventory, whose tails need not be read again. */
  earlier?: Inventory;
}

/**
 * Lists a system's backups, and the WAL at the ends of its timelines; it reads no whole segment yet. `walFolders` add
 * what was never archived. They are listed after the server's position is taken and before the repository,
 * so that no segment slips between the three.
 */
export async function loadArchive(
  context: Context,
  store: Store,
  { withMirror = false, readOnly = false, earlier, ...wanted }: LoadOptions = {},
): Promise<Archive> {
  const { walFolders = [] } = wanted;
  const remote = wanted.walFolders && context.cluster.remote;
  const {
    local: server,
    replaying,
    unreached,
  } = await (remote
    ? reachRemoteServer(context, remote, store)
    : findLocalServer(context, store, walFolders.length > 0));
  const listed = await Promise.all(walFolders.map((folder) => listLocalWal(store.system, folder)));
  // Backups come first: one that is listed has all its WAL in any later listing.
  const [listing, ...differing] = await Promise.all([
    listBackups(store),
    ...listed.map((local) => findOtherHistory(store, local)),
  ]);
  // The WAL of another history must not be taken to continue the repository's.
  const folders = listed.filter((_, index) => !differing[index]);
  const otherHistory = differing[0] ?? null;
  const local = folders
    .flatMap((folder) => folder.segments)
    .map(({ name, path }): [string, WalSource] => [name, { kind: 'local', file: path, size: 0 }]);
  const listWal = async (): Promise<Pick<Inventory, 'wal' | 'unlisted' | 'horizons'>> => {
    const { atEnds, others } = await sortFolders(
      store,
      withMirror,
      local.map(([name]) => name),
    );
    const [stored, horizons] = await Promise.all([listFolders(store, withMirror, atEnds), readHorizons(store)]);
    const wal = await chooseSources(store, stored, local, true, earlier?.wal);
    return { wal, horizons, unlisted: { folders: others, full: new Set(), withMirror } };
  };
  const [stored, records, histories] = await allInOrder([listWal(), listTimelineRecords(store), loadHistories(store)]);
  const localHistories = folders
    .flatMap((folder) => folder.histories)
    .filter(({ name }) => !histories.has(parseInt(name, 16)));
  for (const { name, path } of localHistories)
    histories.set(parseInt(name, 16), readHistory(name, await readFile(path)));

  const inventory: Inventory = {
    system: store.system,
    backups: listing.complete,
    histories,
    records,
    ...stored,
    // Without the server's own WAL, how far it has come says nothing of gaps.
    local: otherHistory ? null : server && (remote || walFolders.length > 0 ? server : { ...server, reached: 0n }),
    replaying,
    scans: new Map(),
    transactions: new Map(),
    indexes: new Map(),
  };
  return {
    reader: new WalReader(store, inventory, context, readOnly),
    listing,
    localHistories,
    otherHistory,
    unreached,
  };
}
