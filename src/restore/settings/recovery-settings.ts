import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { clearSpool, installAgent, readAgentSettings, RESTORE_COMMAND } from '../../archive/agent/install';
import { primeSpool } from '../../archive/agent/prime';
import { agentSettings } from '../../archive/agent-settings';
import { type Context, ownFolder } from '../../cluster/context';
import { historyName } from '../../postgres/lsn';
import { selfContained } from '../../postgres/settings/flatten';
import { restrictHba } from '../../postgres/settings/hba';
import type { Settings } from '../../postgres/settings/values';
import { versionOf } from '../../postgres/versions';
import type { Store } from '../../repository/store';
import { listHistories } from '../../repository/wal';
import { succeeds } from '../../system/async';
import { writeDurably } from '../../system/files';
import { isPartial } from '../files/left-out';
import { type Journal, recoveryFolder } from '../journal';
import { archivedNames } from '../plan/build';
import type { RecoveryRequest } from '../request';
import { AUTO_CONF, settingLines, writeConfigFiles } from './config-files';
import { locksToHold, requestedSettings, unmetLimits } from './overrides';

const LONGEST_SOCKET_DIR = 85;

/** Where a partial copy finds its next WAL, below its data directory. */
export const FEED_FOLDER = 'pgtide/feed';

/** Such a server has no target, and waits where the WAL ends. */
function waitsForWal({ copy }: RecoveryRequest): boolean {
  return copy?.standby === true || isPartial(copy?.scratch);
}

/** What steers the recovery: the content of `recovery.conf` up to 11, and ordinary settings from 12. Pure. */
function recoverySettings({ plan, request }: Journal, followsNewest: boolean): Settings {
  const { recoveryConf, lsnTarget } = versionOf(plan.system.major);
  const isFed = isPartial(request.copy?.scratch);
  const standby = waitsForWal(request);
  const { stop } = plan;
  const targets: Settings = {
    ...(stop.at === 'lsn' && { recovery_target_lsn: stop.lsn }),
    ...(stop.at === 'xid' && { recovery_target_xid: stop.xid }),
    ...(stop.at === 'consistency' && { recovery_target: 'immediate' }),
  };
  const target = standby ? {} : targets;
  // A number needs that timeline's history file. Up to 11, the backup's own timeline is asked for by naming none.
  const own = plan.timeline === plan.backup.timeline ? 'current' : plan.timeline;
  const timeline = request.copy?.standby && followsNewest ? 'latest' : own;
  // Blanks come first and overrule postgresql.conf; one that followed the real target would be fatal.
  const others = ['', '_name', '_time', '_xid', ...(lsnTarget ? ['_lsn'] : [])].map(
    (suffix) => `recovery_target${suffix}`,
  );
  const unused = [
    ...others.filter((name) => !(name in target)),
    'archive_cleanup_command',
    'recovery_end_command',
    'primary_conninfo',
  ];
  return {
    ...(recoveryConf
      ? standby && { standby_mode: 'on' }
      : { ...Object.fromEntries(unused.map((name) => [name, ''])), recovery_min_apply_delay: 0 }),
    restore_command: isFed ? `mv ${FEED_FOLDER}/%f %p 2>/dev/null` : RESTORE_COMMAND,
    ...target,
    recovery_target_inclusive: stop.at === 'xid' && stop.exclusive ? 'off' : 'on',
    ...(timeline === 'current' && recoveryConf ? {} : { recovery_target_timeline: timeline }),
    recovery_target_action: request.inspect ? 'pause' : 'promote',
  };
}

/** A server that answers while it recovers needs all limits as high as its primary's. Any other must hold what was prepared. */
function standbySettings(journal: Journal, limits: Settings = journal.plan.limits): Settings {
  const { plan, request, needs } = journal;
  const { max_prepared_transactions: prepared = 0 } = plan.limits;
  const forPrepared = {
    max_prepared_transactions: prepared,
    max_locks_per_transaction: Math.max(locksToHold(journal, 0), 10),
  };
  return {
    ...(request.inspect || request.copy?.standby || request.copy?.scratch?.stepwise
      ? { hot_standby: 'on', ...limits }
      : { hot_standby: 'off', ...(!request.copy?.noStart && prepared > 0 && forPrepared) }),
    ...(needs?.inPlaceTablespaces && { allow_in_place_tablespaces: 'on' }),
  };
}

/** In force while users are locked out, from the file as well, so that a reboot does not let them in. Pure. */
export function lockoutSettings(journal: Journal): Settings {
  const { socketDir = '' } = journal;
  return {
    hba_file: recoveryFolder(journal, 'pg_hba.conf'),
    // Debian's tools would take needless quotes for part of the name.
    unix_socket_directories: /[\s,"]/.test(socketDir) ? `"${socketDir.replaceAll('"', '""')}"` : socketDir,
    unix_socket_permissions: '0700',
    ...(journal.request.inspect ? { default_transaction_read_only: 'on' } : { listen_addresses: '' }),
    // Until it has been checked, nothing in the server reaches out, or takes changes from a publisher.
    max_worker_processes: 0,
    ...(journal.plan.system.major >= 10 && { max_logical_replication_workers: 0 }),
    ...standbySettings(journal),
  };
}

/** `postgresql.auto.conf` is always the saved text and whole blocks after it, so it can be written any number of times. */
export async function writeAutoConf(journal: Journal, blocks: ('recovery' | 'lockout')[]): Promise<void> {
  const parts = await Promise.all(['base', ...blocks].map((name) => readFile(recoveryFolder(journal, `${name}.conf`))));
  await writeDurably(join(journal.pgdata, AUTO_CONF), Buffer.concat(parts));
}

export async function installRecoveryAgent(
  context: Context,
  store: Store,
  journal: Journal,
  replaying: boolean,
): Promise<void> {
  const { pgdata, plan, request } = journal;
  const alongside = request.copy ? undefined : (await readAgentSettings(pgdata).catch(() => null))?.alongside;
  const expected = replaying ? plan.wal.archived : undefined;
  const onlyExpected = replaying && !request.copy?.standby ? true : undefined;
  const settings = {
    ...agentSettings(context.cluster, store, !request.copy, replaying || request.copy?.standby ? process.env : {}),
    alongside,
    expected,
    onlyExpected,
  };
  await installAgent(pgdata, settings);
  await clearSpool(pgdata);
  if (!replaying || request.copy?.noStart || isPartial(request.copy?.scratch)) return;
  const histories = plan.timeline > 1 ? [historyName(plan.timeline)] : [];
  await succeeds(primeSpool(pgdata, store, settings, { histories, segments: archivedNames(plan) }));
}

export async function writeRecoverySettings(context: Context, store: Store, journal: Journal): Promise<void> {
  const { pgdata, plan, request } = journal;
  const base = await writeConfigFiles(journal);
  // A standby that asked for the newest timeline would follow one that was rolled back.
  const followsNewest = (await listHistories(store)).every(({ name }) => parseInt(name, 16) <= plan.timeline);
  if (request.copy?.standby && !followsNewest) {
    journal.notes.push(
      `The standby stays on timeline ${plan.timeline}, and will not follow a later failover or recovery.`,
    );
  }
  // A standby's limits must be as high as its primary's. Those that are raised for that outlast its promotion.
  const raised = request.copy?.standby
    ? unmetLimits(plan.limits, requestedSettings(journal), plan.system.major)
    : undefined;
  for (const [name, value] of Object.entries(raised ?? {})) {
    journal.notes.push(
      `The standby has ${name} = ${value} in postgresql.auto.conf, to match its primary. After a promotion, take it out with: ALTER SYSTEM RESET ${name};`,
    );
  }
  const recovery = settingLines(recoverySettings(journal, followsNewest));
  const { recoveryConf } = versionOf(plan.system.major);
  await writeDurably(recoveryFolder(journal, 'base.conf'), Buffer.from(base, 'latin1'));
  await writeDurably(
    recoveryFolder(journal, 'recovery.conf'),
    (recoveryConf ? '' : recovery) + settingLines(standbySettings(journal, raised)),
  );
  await writeAutoConf(journal, ['recovery']);
  await installRecoveryAgent(context, store, journal, true);
  const trigger = recoveryConf ? 'recovery.conf' : waitsForWal(request) ? 'standby.signal' : 'recovery.signal';
  await writeDurably(join(pgdata, trigger), recoveryConf ? recovery : '');
}

/** pgtide gets in through a socket of its own. For an inspection, the administrators keep their network rules too. */
export async function lockUsersOut(journal: Journal, administrators: string[]): Promise<void> {
  const own = ownFolder(journal.pgdata, 'socket');
  journal.socketDir = Buffer.byteLength(own) <= LONGEST_SOCKET_DIR ? own : await mkdtemp('/tmp/pgtide-');
  const original = selfContained(journal.launch.config)['pg_hba.conf']?.toString('latin1') ?? '';
  const remote = journal.request.inspect ? restrictHba(original, administrators) : '';
  await writeDurably(recoveryFolder(journal, 'pg_hba.conf'), Buffer.from(`local all all trust\n${remote}`, 'latin1'));
  // Only pgtide's own start names the real file, so Patroni cannot start the server without its target.
  const fenced = journal.request.member && { hba_file: recoveryFolder(journal, 'pgtide-has-fenced-this-member') };
  await writeDurably(recoveryFolder(journal, 'lockout.conf'), settingLines({ ...lockoutSettings(journal), ...fenced }));
  await writeAutoConf(journal, ['recovery', 'lockout']);
}

export async function removeSocketDir({ socketDir }: Journal): Promise<void> {
  if (socketDir) await rm(socketDir, { recursive: true, force: true });
}
