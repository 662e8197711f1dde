import { mkdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { installAgent } from '../archive/agent/install';
import { agentSettings } from '../archive/agent-settings';
import { type Context, ownFolder } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import { refused } from '../errors';
import { makeStandby } from '../postgres/signal-files';
import { versionOf } from '../postgres/versions';
import { releaseLease, withLease } from '../repository/records/leases';
import { namesIn } from '../system/files';
import { restoreFiles } from './files/restore';
import { requireRoom } from './files/room';
import { inUse, placeTablespaces } from './preflight/destination';
import { provePlan } from './preflight/prove-plan';
import { writeControlFile } from './steps';

export interface ReplicaRequest {
  id: string;
  to: string;
  system?: string;
  tablespaces?: Record<string, string>;
}

/**
 * Fills an empty data directory from the newest backup whose WAL is proved to lead to the present, for Patroni to start
 * as a replica. The configuration is the backup's, as after `pg_basebackup`. `pg_control` comes last.
 */
export async function createReplica(
  context: Context,
  { id, to, system, tablespaces: mapping }: ReplicaRequest,
): Promise<{ backup: string; pgdata: string }> {
  const { cluster, pool, job } = context;
  if ((await namesIn(to)).some((name) => name !== 'lost+found'))
    throw refused(`${to} is not empty.`, 'Leave keep_data out of this method, so that Patroni empties it first.');
  const store = await openStore(cluster, system);
  const goal = { target: { kind: 'latest' }, tablespaces: mapping } as const;
  const { plan } = await provePlan(context, store, goal);
  const { backup } = plan;
  const { major } = plan.system;
  const tablespaces = placeTablespaces(plan, goal);
  for (const location of Object.values(tablespaces)) {
    if ((await namesIn(location)).some((name) => name.startsWith(`PG_${major}_`))) throw inUse(location);
    await mkdir(location, { recursive: true, mode: 0o700 });
  }
  const scratch = ownFolder(to, 'parts');
  await mkdir(scratch, { recursive: true, mode: 0o700 });
  if (backup.tablespaces.length === 0) await requireRoom('replica', [[to, plan.diskBytes]], 'Free some space.');
  await withLease(store, { id, kind: 'restore', backups: [backup.id], fromLsn: backup.startLsn }, () =>
    restoreFiles({ store, backup, pgdata: to, tablespaces, delta: false, scratch }, pool, job),
  );
  await rm(scratch, { recursive: true });
  const version = versionOf(major);
  await mkdir(join(to, version.walFolder, 'archive_status'), { recursive: true, mode: 0o700 });
  await installAgent(to, agentSettings(cluster, store, true));
  await makeStandby(to, version);
  await writeControlFile({ pgdata: to, plan }, store);
  await releaseLease(store, id);
  return { backup: backup.id, pgdata: to };
}
