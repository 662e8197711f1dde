import { Command, InvalidArgumentError, Option } from 'commander';
import type { Binding } from '../../config/binding';
import { PgtideError } from '../../errors';
import { giveFolder } from '../../owner/account';
import { newRequestId } from '../../owner/signed-request';
import { RECOVERY_SETTINGS } from '../../postgres/settings/flatten';
import type { RecoveryRequest } from '../../restore/request';
import type { RecoveryState } from '../../restore/state';
import { shortHash } from '../../system/hash';
import { shellQuote } from '../../text/format';
import { describeTarget } from '../../text/target';
import type { RecoveryResult } from '../../workflows/recovery';
import { withTemporal } from '../bundles';
import { describePreview, reportRecovery } from '../describe-recovery';
import { membershipOf, requireReachable, type Roster, rosterOf, signForGroup, withoutFlag } from '../group';
import { action, type Invocation } from '../invocation';
import {
  addMapping,
  DETACH_FLAG,
  example,
  goalOf,
  path,
  type TargetFlags,
  wholeNumber,
  withSource,
  withTarget,
} from '../options';
import { confirm, say } from '../terminal';

interface Flags extends TargetFlags {
  to?: string;
  port?: number;
  tablespace?: Record<string, string>;
  standby?: boolean;
  start: boolean;
  yes?: boolean;
  dryRun?: boolean;
  inspect?: boolean;
  delta?: boolean;
  rewind?: boolean;
  reason?: string;
  set?: Record<string, string>;
  advanceSequences?: boolean;
  backgroundWorkers?: boolean;
  allowFlawed?: boolean;
  skipRehearsal?: boolean;
  without?: string[];
}

/** pgtide's own steps depend on these. */
const NOT_TO_BE_SET = /^(data_directory|(config|hba|ident)_file|archive_(mode|command|library)|hot_standby|include.*)$/;

function addSetting(text: string, settings: Record<string, string> = {}): Record<string, string> {
  const [, given, value] = /^([a-z_]\w*(?:\.\w+)?)\s*=\s*([^\0\r\n]*)$/i.exec(text) ?? [];
  if (given === undefined || value === undefined) throw new InvalidArgumentError('It must be NAME=VALUE, on one line.');
  const name = given.toLowerCase();
  if (NOT_TO_BE_SET.test(name) || RECOVERY_SETTINGS.includes(name))
    throw new InvalidArgumentError(`pgtide sets ${name} itself.`);
  return { ...settings, [name]: value.replace(/^'(.*)'$/, '$1') };
}

async function requestOf({ flags }: Invocation<Flags>): Promise<RecoveryRequest> {
  const { to, port, standby, start, system, bin, inspect, delta, rewind, reason, tablespace: tablespaces } = flags;
  const { set: settings, advanceSequences, backgroundWorkers, allowFlawed, skipRehearsal } = flags;
  const goal = await goalOf(flags);
  if (allowFlawed && goal.backup === undefined) throw new PgtideError('usage', '--allow-flawed goes with --backup ID.');
  if (advanceSequences && (standby || !start))
    throw new PgtideError(
      'usage',
      '--advance-sequences needs a server that pgtide opens for writes.',
      'Leave out --standby and --no-start.',
    );
  if (to === undefined && (port !== undefined || standby || !start || backgroundWorkers)) {
    throw new PgtideError(
      'usage',
      '--port, --standby, --no-start and --background-workers are for a copy.',
      'Add --to DIR.',
    );
  }
  if (standby && goal.target.kind !== 'latest')
    throw new PgtideError('usage', 'A standby follows the archive, so it takes no target.');
  const copy =
    to === undefined ? undefined : { to, port, standby, noStart: start ? undefined : true, backgroundWorkers };
  return {
    ...goal,
    copy,
    tablespaces,
    system,
    bin,
    inspect,
    delta,
    rewind,
    reason,
    settings,
    advanceSequences,
    allowFlawed,
    skipRehearsal,
  };
}

function typedCommand({ settings }: RecoveryRequest): string | undefined {
  return settings ? undefined : ['pgtide', ...process.argv.slice(2)].map(shellQuote).join(' ');
}

/** A group's plan is shown as this member would carry it out. */
function asOwn(request: RecoveryRequest, roster: Roster | null): RecoveryRequest {
  return roster ? { ...request, member: membershipOf(roster, roster.self) } : request;
}

/** Shows the plan and asks, before anything is touched. Gives what binds the request to the server and the plan shown. */
async function approve(
  invocation: Invocation<Flags>,
  request: RecoveryRequest,
  roster: Roster | null,
): Promise<Pick<RecoveryRequest, 'shown'> & Pick<Binding, 'systemId'>> {
  const { yes, host } = invocation.flags;
  const remote = await invocation.isRemote();
  const server = request.copy || remote ? null : await invocation.ask('identifyServer', null);
  let shown: RecoveryRequest['shown'];
  if (!request.copy && !yes) {
    if (!remote) {
      const preview = await invocation.ask('previewRecovery', {
        id: newRequestId(),
        request: asOwn(request, roster),
        trusting: true,
      });
      say(...describePreview(preview, roster), '');
      const { liveTimeline, backup, firstLost } = preview.plan;
      shown = { liveTimeline, backup: backup.id, firstLost: firstLost?.lsn ?? null };
    }
    const subject = server?.description ?? `cluster ${await invocation.clusterName()} on ${host}`;
    const moment = describeTarget(request.target);
    await confirm(
      roster
        ? `Stop ${[...roster.queues.keys()].sort().join(', ')}, and take them back to ${moment}?`
        : `Stop ${subject} and replace its data with that of ${moment}?`,
    );
  }
  for (const folder of remote ? [] : [request.copy?.to, ...Object.values(request.tablespaces ?? {})]) {
    if (folder) await giveFolder(await invocation.cluster(), folder);
  }
  return { shown, systemId: server?.systemId };
}

async function restore(invocation: Invocation<Flags>): Promise<void> {
  const { flags } = invocation;
  const request = await requestOf(invocation);
  const roster = request.copy ? null : await rosterOf(invocation);
  if (flags.dryRun) {
    if (roster) await withTemporal(invocation, (temporal) => requireReachable(invocation, temporal, roster));
    const preview = await invocation.ask('previewRecovery', {
      id: newRequestId(),
      request: asOwn(request, roster),
      readOnly: true,
    });
    return invocation.report(preview, [
      ...describePreview(preview, roster),
      '',
      'This was a dry run: nothing was changed.',
    ]);
  }
  if (!request.copy && flags.repository !== undefined) {
    throw new PgtideError('usage', 'Without a configuration there is no cluster to replace.', 'Add --to DIR.');
  }
  const { copy, target } = request;
  if (!copy) await invocation.prepareToAsk();
  await withTemporal(invocation, async (temporal) => {
    temporal.group = roster?.name;
    const result = await temporal.run<RecoveryResult | RecoveryState>({
      job: copy ? `copy-${shortHash(copy.to, 8)}` : 'restore',
      type: roster ? 'groupRecovery' : 'recovery',
      summary: `${copy ? 'Copy' : 'Recovery'} of ${temporal.cluster} to ${describeTarget(target)}`,
      // "10 minutes ago" must find the same run a minute later.
      asked: { ...request, target: flags.time === undefined ? target : [flags.time, flags.exclusive] },
      untilMemo: 'held',
      async input() {
        if (roster) await requireReachable(invocation, temporal, roster);
        const { shown, systemId } = await approve(invocation, request, roster);
        const approved = { ...request, shown, command: typedCommand(request) };
        return roster
          ? signForGroup(temporal, roster, 'restore', () => approved)
          : temporal.sign('restore', approved, { systemId });
      },
    });
    if (!result) return;
    reportRecovery(invocation, 'outcome' in result ? result : { outcome: 'held', state: result });
    if ('outcome' in result && ['rolled-back', 'called-off'].includes(result.outcome)) process.exitCode = 1;
  });
}

export function restoreCommand(): Command {
  const inPlace = (flag: string, help: string): Option => new Option(flag, help).conflicts('to');
  const command = withTarget(
    new Command('restore').description('Recover the cluster in place, or a copy of it with --to'),
  )
    .option('--dry-run', 'print the plan, and change nothing')
    .option('-y, --yes', 'do not ask before replacing the cluster')
    .addOption(inPlace('--inspect', 'hold at the target, read-only, until "accept" or "rollback"'))
    .addOption(
      inPlace('--rewind', 'put back only the pages written since the backup; needs no second copy').conflicts('delta'),
    )
    .addOption(inPlace('--delta', 'rewrite only the pages that differ; this gives up "rollback"'))
    .addOption(withoutFlag().conflicts('to'))
    .option('--reason <text>', 'recorded with the new timeline')
    .option('--advance-sequences', 'move each sequence past the ids that were given out after the target')
    .option('--set <name=value>', 'give the recovered server this setting; may be repeated', addSetting)
    .option('--skip-rehearsal', "do not try the recovered server's start beforehand")
    .option('--allow-flawed', 'with --backup: use it even though it would not restore correctly')
    .option('--to <dir>', 'recover a copy into this new or empty folder', path)
    .option('--port <number>', "the copy's port (default: a free one)", wholeNumber(1, 65_535))
    .option('--tablespace <old=new>', 'put a tablespace elsewhere; may be repeated', addMapping)
    .option('--standby', 'make the copy a standby that follows the archive')
    .option('--background-workers', 'let extensions such as pg_cron run on the copy')
    .option('--no-start', 'leave the copy ready to recover, but do not start it')
    .option(...DETACH_FLAG)
    .action(action(restore));
  return example(
    withSource(command),
    'pgtide restore --time "10 minutes ago" --inspect',
    'pgtide restore --before 7421 --rewind',
    'pgtide restore --before 7421 --to /srv/copy --port 5544',
    'pgtide restore --repository /mnt/backups --to /var/lib/postgresql/data',
  );
}
