import { Command } from 'commander';
import { hostLabel } from '../../config/host';
import type { Config } from '../../config/types';
import { explain } from '../../errors';
import type { Channel } from '../../notify';
import type { Check } from '../../setup/check-result';
import { obtainTemporal } from '../../tools/temporal';
import { withTemporal } from '../bundles';
import { requireReachable, rosterOf } from '../group';
import { action, type Invocation } from '../invocation';
import { example } from '../options';
import { terminalJob } from '../terminal';

async function attemptCheck(name: string, work: () => Promise<string>): Promise<Check> {
  try {
    return { name, result: 'ok', detail: await work() };
  } catch (error) {
    return { name, result: 'failed', detail: explain(error) };
  }
}

async function sendTest(config: Config, cluster: string): Promise<Check[]> {
  const { channelsOf, deliver, newDeliveryId } = await import('../../notify');
  const body = `This is a test from "pgtide check". Messages about cluster ${cluster} will reach you here.`;
  const message = {
    kind: 'test',
    severity: 'info',
    cluster,
    host: hostLabel(config),
    subject: 'Test message',
    body,
  } as const;
  const channels = config.webhook ? channelsOf(config) : ['email' as const];
  // Not through the outbox: the point is to hear the answer now.
  const send = async (channel: Channel): Promise<string> => {
    const refusals = await deliver(config, channel, { id: newDeliveryId(), postedAt: Date.now(), message });
    if (refusals.size === 0) return 'a test message was sent';
    throw new Error([...new Set([...refusals.values()].map(({ error }) => explain(error)))].join('\n'));
  };
  return Promise.all(channels.map((channel) => attemptCheck(channel, () => send(channel))));
}

/** Fetches the embedded server if need be, so that no recovery waits for a download. */
export function checkTemporal(invocation: Invocation): Promise<Check> {
  return attemptCheck('Temporal', async () => {
    const { temporal } = await invocation.config();
    if (!temporal.address) return `embedded, from ${await obtainTemporal(temporal, terminalJob())}`;
    await withTemporal(invocation, () => Promise.resolve());
    return `${temporal.address}, namespace ${temporal.namespace}`;
  });
}

/** In a Patroni group: whether all of it could be recovered now. */
async function checkMembers(invocation: Invocation): Promise<Check[]> {
  if (!(await invocation.cluster()).patroni) return [];
  const { result, ...check } = await attemptCheck('members', async () => {
    const roster = (await rosterOf(invocation))!;
    await withTemporal(invocation, (temporal) => requireReachable(invocation, temporal, roster));
    return 'all can be reached for a recovery';
  });
  return [{ ...check, result: result === 'ok' ? result : 'warning' }];
}

export function describeChecks(checks: Check[]): string[] {
  const labels = { ok: 'ok     ', warning: 'warning', failed: 'FAILED ' };
  return checks.map(({ name, result, detail, protected: isProtected }) => {
    const label = result === 'ok' && isProtected === false ? 'note   ' : labels[result];
    return `${label} ${name}: ${detail.replaceAll('\n', '\n        ')}`;
  });
}

async function check(invocation: Invocation<{ email?: boolean }>): Promise<void> {
  const checks = [...(await invocation.ask('runChecks', null)), await checkTemporal(invocation)];
  if (checks.every(({ result }) => result !== 'failed')) checks.push(...(await checkMembers(invocation)));
  if (invocation.flags.email)
    checks.push(...(await sendTest(await invocation.config(), await invocation.clusterName())));
  const ok = checks.every(({ result }) => result !== 'failed');
  invocation.report({ ok, checks }, describeChecks(checks));
  if (!ok) process.exitCode = 1;
}

export function checkCommand(): Command {
  const command = new Command('check')
    .description("Prove the connection, rights, settings and one WAL segment's round trip")
    .option('--email', 'send a test message too')
    .action(action(check));
  return example(command, 'pgtide check --email');
}
