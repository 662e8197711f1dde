import type { LocalCluster } from '../cluster/open-store';
import { variablesOf } from '../config/secrets';
import { storeOf } from '../config/stores';
import type { ClusterConfig } from '../config/types';
import { storageVariables } from '../postgres/environment';
import type { Store } from '../repository/store';
import { installAgent } from './agent/install';
import { type AgentSettings, readAgentSettings } from './agent/settings';

/** `lent` variables are for a recovery, which must reach the store as pgtide itself does, whatever the server knows. */
export function agentEnvironment(cluster: ClusterConfig, lent: NodeJS.ProcessEnv = {}): AgentSettings['environment'] {
  const variables = storageVariables({ ...lent, ...variablesOf(cluster) });
  return usesNetwork(cluster) && Object.keys(variables).length > 0 ? variables : undefined;
}

export function usesNetwork({ repository, mirror }: ClusterConfig): boolean {
  return [repository, mirror?.repository].some((one) => one && storeOf(one.place));
}

export function agentSettings(
  cluster: ClusterConfig,
  { key, system }: Store,
  push: boolean,
  lent?: NodeJS.ProcessEnv,
): AgentSettings {
  const { name, repository, mirror, threads } = cluster;
  const environment = agentEnvironment(cluster, lent);
  return { cluster: name, repository, mirror: mirror?.repository, key, system, environment, threads, push };
}

/** Brings the WAL agent up to date with this pgtide and its configuration. A copy's agent stays a copy's. */
export async function refreshAgent(cluster: ClusterConfig, { pgdata, store }: LocalCluster): Promise<void> {
  const installed = await readAgentSettings(pgdata).catch(() => null);
  const { push = true, alongside, expected, onlyExpected, environment } = installed ?? {};
  await installAgent(pgdata, {
    ...agentSettings(cluster, store, push, push && !expected ? {} : environment),
    alongside,
    expected,
    onlyExpected,
  });
}
