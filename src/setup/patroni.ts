// `init` and `check` for a member of a Patroni group, whose settings live in Patroni's dynamic configuration.
import { REPLICA_RESTORE_COMMAND } from '../archive/agent/install';
import type { ArchiveSettings } from '../archive/settings';
import type { Context } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import type { ClusterConfig } from '../config/types';
import { PgtideError, refused } from '../errors';
import { attend, readAttendance } from '../group/attendance';
import { type DynamicConfig, Patroni } from '../patroni/patroni';
import { openStorage } from '../repository/storage/open';
import type { Store } from '../repository/store';
import { listSome, plural, shellQuote } from '../text/format';
import type { Coexistence } from './plan-settings';

/** Refuses a member that would keep its backups apart from those of the others. */
export async function requireSameRepository({ cluster }: Context, { isNew }: { isNew: boolean }): Promise<void> {
  const { self, config } = await new Patroni(cluster).group();
  const { cluster: name = cluster.name, members = {} } = config.pgtide ?? {};
  const others = Object.keys(members).filter((member) => member !== self);
  if (others.length === 0) return;
  if (name !== cluster.name)
    throw refused(`The other members of this group call it ${name}.`, `Run init again with --cluster ${name}.`);
  const storage = openStorage(cluster.repository, cluster.name);
  if (isNew || (await storage.hasMarker())) return;
  throw refused(
    `${listSome(others)} archived to a repository already, and it is not in ${storage.place}. No new one was made.`,
    'All members need the same repository: a bucket, or a folder that each has mounted. To move the whole group to a new one, pass --new-repository on the first member.',
  );
}

/** The new command reaches every member at once, and fails on one that has no WAL agent yet. */
export async function requireLeader({ cluster }: Context): Promise<void> {
  const { self, leader } = await new Patroni(cluster).group();
  if (leader === null || leader === self) return;
  throw refused(
    `The group archives with another tool, and changing that from here would stop all archiving on ${leader}.`,
    `Run this on ${leader}, the leader, first. That needs no restart.`,
  );
}

/**
 * What the dynamic configuration lacks for every member to archive as this one is about to. With the repository for a
 * `restore_command`, a replica can catch up from there, and a promotion picks a timeline that is not taken. Pure.
 */
export function planDynamicConfig(
  { postgresql: { parameters = {}, recovery_conf: recovery = {} } = {} }: DynamicConfig,
  settings: ArchiveSettings,
  { replaceCommand }: Coexistence,
): Record<'parameters' | 'recovery_conf', object> {
  // Patroni never lets wal_level be minimal.
  const wanted = Object.entries(settings).filter(([name, value]) =>
    name === 'archive_library' ? parameters[name] && !value : name !== 'wal_level' && parameters[name] !== value,
  );
  const present = recovery.restore_command;
  const fetches = present !== REPLICA_RESTORE_COMMAND && (!present || replaceCommand);
  return {
    parameters: Object.fromEntries(wanted),
    recovery_conf: fetches ? { restore_command: REPLICA_RESTORE_COMMAND } : {},
  };
}

/** Gives the names of the settings that changed. Patroni passes them to every member within its `loop_wait`. */
export async function changeGroupSettings(
  { cluster }: Context,
  settings: ArchiveSettings,
  coexistence: Coexistence,
): Promise<string[]> {
  const patroni = new Patroni(cluster);
  const postgresql = planDynamicConfig((await patroni.group()).config, settings, coexistence);
  const names = [...Object.keys(postgresql.parameters), ...Object.keys(postgresql.recovery_conf)];
  if (names.length > 0) await patroni.change({ postgresql });
  return names;
}

export function settingsOverruled(names: string[]): PgtideError {
  return new PgtideError(
    'failed',
    `Patroni's dynamic configuration now sets ${listSome(names)}, but this server has not taken that up.`,
    "Take these settings out of postgresql.parameters in Patroni's own file and out of postgresql.auto.conf, which overrule it. Then reload Patroni, and run init again.",
  );
}

/** Tells the group through which task queue this member is reached. Safe to repeat. */
export async function enrolMember(context: Context, { queue, key }: { queue: string; key: string }): Promise<void> {
  const { cluster } = context;
  const patroni = new Patroni(cluster);
  const { self, scope, config } = await patroni.group();
  const { group, members = {}, keys = {} } = config.pgtide ?? {};
  if (group !== undefined && members[self] === queue && keys[self] === key) return;
  const name = group ?? `${scope}-${(await openStore(cluster)).system.systemId}`;
  await patroni.change({
    pgtide: { group: name, cluster: cluster.name, members: { [self]: queue }, keys: { [self]: key } },
  });
}

/** So that the others see at once that this member has their repository. */
export async function attendOnce(context: Context): Promise<void> {
  const { self } = await new Patroni(context.cluster).group();
  const records = await readAttendance(await openStore(context.cluster));
  if (!records.some(({ member }) => member === self)) await attend(context, { member: self, alerts: null });
}

/** For another member, whose file most likely has the same path. */
function initCommand({ name, patroni, repository }: ClusterConfig): string {
  const words = ['--patroni', patroni?.file ?? '', '--repository', repository.place, '--restart'];
  return ['pgtide', 'init', ...words, ...(name === 'main' ? [] : ['--cluster', name])].map(shellQuote).join(' ');
}

/** Says what the group is, and what would keep it from being recovered. */
export async function checkGroup({ cluster }: Context, store: Store): Promise<{ detail: string; warnings: string[] }> {
  const patroni = new Patroni(cluster);
  const { self, scope, leader, names, config } = await patroni.group();
  const enrolled = config.pgtide?.members ?? {};
  const attending = new Set((await readAttendance(store)).map(({ member }) => member));
  const lacking = names.filter((name) => !(name in enrolled));
  const apart = names.filter((name) => name in enrolled && !attending.has(name));
  const fetches = patroni.recoveryConf(config).restore_command === REPLICA_RESTORE_COMMAND;
  return {
    detail: `${self} is one of ${plural(names.length, 'member')} of ${scope}, which ${leader ?? 'nobody'} leads`,
    warnings: [
      ...(lacking.length > 0 ? [`on ${listSome(lacking)} too, run: ${initCommand(cluster)}`] : []),
      ...(apart.length > 0 ? [`${listSome(apart)} has not used this repository. All members need the same one`] : []),
      ...(fetches
        ? []
        : [
            `as a replica, this member would not fetch WAL from pgtide. ${patroni.file.recoveryConf ? "Take postgresql.recovery_conf out of Patroni's file" : 'Run "pgtide init --replace-command"'}`,
          ]),
    ],
  };
}
