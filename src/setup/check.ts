import { stat } from 'node:fs/promises';
import { refreshAgent } from '../archive/agent-settings';
import { describeLostVariables } from '../archive/lost-variables';
import { requireArchiving } from '../archive/settings';
import { connectLive } from '../cluster/connect';
import type { Context } from '../cluster/context';
import { readJournals } from '../cluster/journals';
import { type LocalCluster, openLiveCluster } from '../cluster/open-store';
import { describeServer } from '../cluster/remote-server';
import { requireNoRecovery } from '../cluster/unfinished-recovery';
import { explain } from '../errors';
import { isUnderPatroni } from '../patroni/cache';
import { type Connection, withConnection } from '../postgres/connection';
import { readLaunch } from '../postgres/launch';
import { effectiveSettings } from '../postgres/settings/flatten';
import { alterSystemSql } from '../postgres/settings/values';
import { versionOf } from '../postgres/versions';
import { openRepository, probeConditionalWrites } from '../repository/repository';
import type { Storage } from '../repository/storage/storage';
import { COPY_SOCKETS } from '../restore/copy/settings';
import type { Journal } from '../restore/journal';
import type { Check } from './check-result';
import { checkGroup } from './patroni';
import { withGuard } from './plan-settings';
import { addressOf, remoteWarnings, requireReplication, streamedRoundTrip } from './remote';
import { checkRights } from './rights';
import { roundTrip } from './round-trip';
import { checkProtection, checkSas, checkStorageClass } from './store-checks';

function warned(name: string, detail: string): Check {
  return { name, result: 'warning', detail };
}

/** A copy that has become the cluster still has the settings that kept it out of its source's way. */
async function leftByCopy({ pgdata, store }: LocalCluster, connection: Connection): Promise<Check[]> {
  const copy = (await readJournals<Journal>(pgdata)).find(({ request }) => request.copy);
  if (!copy) return [];
  const source = effectiveSettings(copy.launch.config);
  const { unix_socket_directories: sockets = '' } = await connection.settings(['unix_socket_directories']);
  const isolation = {
    listen_addresses: 'localhost',
    max_logical_replication_workers: '0',
    max_worker_processes: '0',
    ssl: 'off',
    ...(Object.values(COPY_SOCKETS).includes(sockets) && { unix_socket_directories: sockets }),
  };
  const defaults: Record<string, string> = {
    ...isolation,
    max_logical_replication_workers: '4',
    max_worker_processes: '8',
  };
  const present = await connection.settings(Object.keys(isolation));
  const statements = Object.entries(isolation).flatMap(([name, value]) => {
    const was = source.get(name) ?? defaults[name] ?? value;
    return present[name] === value && was !== value ? `  ${alterSystemSql(name, was, store.system.major)}` : [];
  });
  const detail = `this cluster began as a copy. For its source's settings, run these and restart it:\n${statements.join('\n')}`;
  return statements.length > 0 ? [warned('copy', detail)] : [];
}

async function unguardedCommand(connection: Connection): Promise<Check[]> {
  const { archive_command: command = '' } = await connection.settings(['archive_command']);
  const detail =
    'it would report success if the script that it calls were emptied. "pgtide init" mends that, without a restart';
  return withGuard(command) === command ? [] : [warned('archive_command', detail)];
}

async function openToOthers({ place }: Storage): Promise<Check[]> {
  const mode = place.startsWith('/') ? (await stat(place)).mode : 0;
  const detail = `every user of this host can look into ${place}. Run "chmod 700" on it; a network share takes that from its mount options`;
  return (mode & 0o005) === 0 ? [] : [warned('privacy', detail)];
}

/** Each check needs those before it, so the first failure is the last entry. */
export async function runChecks(context: Context): Promise<Check[]> {
  const { cluster, job } = context;
  const checks = (cluster.warnings ?? []).map((detail) => warned('configuration', detail));
  let name = 'recovery';
  const passed = (detail: string, next: string): void => {
    checks.push({ name, result: 'ok', detail });
    name = next;
  };
  try {
    await requireNoRecovery(context);
    name = cluster.remote ? 'connection' : 'repository';
    if (cluster.remote) await withConnection(connectLive(cluster), describeServer, job.signal);
    name = 'repository';
    const live = await openLiveCluster(context);
    const { storage, key, system } = live.store;
    if (!live.remote) await refreshAgent(cluster, live);
    passed(`${storage.place}${key ? ', encrypted' : ''}`, 'connection');
    checks.push(...(await openToOthers(storage)));
    if (!(await probeConditionalWrites(storage))) {
      const detail =
        'the store ignores conditional writes, so two servers that archive here at once could overwrite each other';
      checks.push(warned('overwrites', detail));
    }
    checks.push(
      await checkProtection(storage, cluster.backup.expire),
      ...checkStorageClass(cluster.repository),
      ...checkSas(cluster.repository),
    );
    const connection = await connectLive(cluster);
    await connection.use(async () => {
      const standby = await connection.value<boolean>('pg_is_in_recovery()');
      const place = live.remote ? `at ${addressOf(cluster)}` : `in ${live.pgdata}`;
      passed(`PostgreSQL ${system.major}${standby ? ', a standby,' : ''} ${place}`, 'rights');
      passed(await checkRights(connection, versionOf(system.major), !!live.remote), 'settings');
      if (live.remote) {
        await requireReplication(cluster, connection, live.remote);
        passed(`the server streams through the slot ${live.remote.slot}`, 'round trip');
        for (const [topic, detail] of await remoteWarnings(cluster, connection, live))
          checks.push(warned(topic, detail));
        return passed(await streamedRoundTrip(context, live, connection), '');
      }
      await requireArchiving(connection, cluster.name);
      passed('the server archives to pgtide', 'round trip');
      checks.push(...(await unguardedCommand(connection)), ...(await leftByCopy(live, connection)));
      const lost = await describeLostVariables(live.pgdata, await readLaunch(live.pgdata));
      if (lost && !cluster.patroni) checks.push(warned('environment', lost));
      if (standby) checks.push(warned(name, 'a standby cannot close a segment; check its primary'));
      else passed(await roundTrip(context, live, connection), '');
    }, job.signal);
    if (cluster.patroni) {
      name = 'Patroni';
      const { detail, warnings } = await checkGroup(context, live.store);
      passed(detail, '');
      checks.push(...warnings.map((warning) => warned('Patroni', warning)));
    } else if (!live.remote && isUnderPatroni(live.pgdata)) {
      checks.push(warned('Patroni', 'it manages this server. Run "pgtide init --patroni FILE" on each member'));
    }
    if (cluster.mirror) {
      name = 'mirror';
      const second = await openRepository({ ...cluster, repository: cluster.mirror.repository, mirror: undefined });
      passed(second.storage.place, '');
      checks.push(await checkProtection(second.storage, cluster.mirror.expire), ...checkSas(cluster.mirror.repository));
    }
  } catch (error) {
    checks.push({ name, result: 'failed', detail: explain(error) });
  }
  return checks;
}
