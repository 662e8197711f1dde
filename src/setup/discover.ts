import { readFile } from 'node:fs/promises';
import type { ClusterConfig } from '../config/types';
import { debianCluster, type Launch } from '../postgres/launch';
import { findOnPath } from '../system/programs';
import { shellQuote } from '../text/format';

/** The start and stop commands of a server that Debian's tools or systemd run. Pure. */
export function serviceOf(configFile: string, cgroup: string, hasDebianTools: boolean): ClusterConfig['service'] {
  const debian = debianCluster(configFile);
  // Any service may have started the server by hand, pgtide's own included; only PostgreSQL's counts.
  const unit = /\/system\.slice\/(?:[^\n]*\/)?((?:postgres|pgsql)[^/\n]*\.service)$/m.exec(cgroup)?.[1];
  const command = (action: string): string | undefined =>
    unit
      ? `systemctl ${action} ${shellQuote(unit)}`
      : debian && hasDebianTools
        ? `pg_ctlcluster ${debian.map(shellQuote).join(' ')} ${action}`
        : undefined;
  const [start, stop] = [command('start'), command('stop')];
  return start && stop ? { start, stop } : undefined;
}

export async function discoverService(pid: number, launch: Launch): Promise<ClusterConfig['service']> {
  const cgroup = await readFile(`/proc/${pid}/cgroup`, 'utf8').catch(() => '');
  return serviceOf(launch.config.configFile, cgroup, (await findOnPath('pg_ctlcluster')) !== null);
}
