import type { ClusterConfig } from '../config/types';
import { isPgtideError, PgtideError } from '../errors';
import { callPatroni } from './api';
import { type PatroniFile, readPatroniFile } from './file';

/** A member whose Patroni is running. */
export interface Member {
  name: string;
  /** Patroni's word, such as `running`, `streaming` or `stopped`. */
  state: string;
}

/** The part of Patroni's dynamic configuration that pgtide reads. */
export interface DynamicConfig {
  pause?: unknown;
  standby_cluster?: object;
  postgresql?: {
    parameters?: Record<string, unknown>;
    recovery_conf?: Record<string, unknown>;
    [key: string]: unknown;
  };
  /** pgtide's own. Unlike Patroni's list of members, it does not forget a host that is down. */
  pgtide?: {
    /** Tells this group from others that share a Temporal server. */
    group?: string;
    /** Its name in pgtide, which is also its folder in the repository. */
    cluster?: string;
    /** The task queue of each member. */
    members?: Record<string, string>;
    /** A fingerprint of each member's signing key. */
    keys?: Record<string, string>;
    /** When each member's monitor last ran while the repository was down, in milliseconds. */
    seenAt?: Record<string, number>;
    /** The recovery for which pgtide paused Patroni. */
    pausedFor?: string;
    /** The keys under `postgresql` that are switched off for as long as that pause lasts. */
    switchedOff?: string[];
    /** The last recovery, until it is accepted. */
    recovery?: { id: string; isUndone: boolean };
    /** For each member that was left out: the last recovery up to which its journals say nothing of the group. */
    missed?: Record<string, string>;
  };
}

export interface Group {
  /** This member's name. */
  self: string;
  scope: string;
  leader: string | null;
  listed: Member[];
  /** The names of those that are listed or that have ever run `pgtide init`, sorted. */
  names: string[];
  config: DynamicConfig;
}

/** What one member's Patroni sees of its own server just now. */
export interface MemberStatus {
  state: string;
  pause?: boolean;
  timeline?: number;
  replication_state?: string;
  tags?: { replicatefrom?: string; nostream?: boolean };
  xlog?: { replayed_location?: number };
  patroni: { name?: string };
}

/** How long Patroni may take to notice a change. That is many of its cycles. */
export const PATRONI_TIMEOUT_MS = 120_000;
const CONFLICT_TRIES = 5;

/** The Patroni of this host's member. */
export class Patroni {
  readonly file: PatroniFile;

  constructor({ name, patroni }: Pick<ClusterConfig, 'name' | 'patroni'>) {
    if (!patroni) {
      const hint = 'Run "pgtide init --patroni FILE" on this host.';
      throw new PgtideError('config', `Cluster ${name} is not configured as a member of a Patroni group here.`, hint);
    }
    this.file = readPatroniFile(patroni.file);
  }

  status(): Promise<MemberStatus> {
    return this.get('/patroni');
  }

  async group(): Promise<Group> {
    const [{ scope, members }, config, self] = await Promise.all([
      this.get<{ scope: string; members: (Member & { role: string })[] }>('/cluster'),
      this.get<DynamicConfig>('/config'),
      this.file.name ?? this.status().then(({ patroni }) => patroni.name ?? ''),
    ]);
    const listed = members.map(({ name, state }) => ({ name, state }));
    const names = new Set([self, ...listed.map(({ name }) => name), ...Object.keys(config.pgtide?.members ?? {})]);
    const leader = members.find(({ role }) => role.endsWith('leader'))?.name ?? null;
    return { self, scope, leader, listed, names: [...names].sort(), config };
  }

  /** Merges values into the dynamic configuration; null removes a key. Patroni refuses one of two changes that meet. */
  async change(values: object): Promise<void> {
    for (let tries = 1; ; tries++) {
      try {
        return void (await callPatroni(this.file, 'PATCH', '/config', { body: values }));
      } catch (error) {
        if (!isPgtideError(error) || !error.message.includes('status 409') || tries === CONFLICT_TRIES) throw error;
      }
    }
  }

  /** Has this member's Patroni begin its next cycle now, as any change does. */
  wake(): Promise<void> {
    return this.change({ pgtide: {} });
  }

  /** The settings that this member has as a replica. The file's overrule the whole of the dynamic ones. */
  recoveryConf({ postgresql }: DynamicConfig): Record<string, string | undefined> {
    const settings = Object.entries(this.file.recoveryConf ?? postgresql?.recovery_conf ?? {});
    return Object.fromEntries(settings.map(([name, value]) => [name, String(value)]));
  }

  /** Also starts a server that is stopped, and also while Patroni is paused. Returns once it takes connections. */
  async restart(signal: AbortSignal): Promise<void> {
    await callPatroni(this.file, 'POST', '/restart', { body: {}, signal });
  }

  /** Has Patroni delete this replica's data, and make it anew. Returns once that has begun. */
  async reinitialize(): Promise<void> {
    await callPatroni(this.file, 'POST', '/reinitialize', { body: { force: true } });
  }

  private async get<Answer>(route: string): Promise<Answer> {
    const said = await callPatroni(this.file, 'GET', route);
    try {
      return JSON.parse(said) as Answer;
    } catch {
      const hint = 'Check "restapi" in Patroni\'s configuration.';
      throw new PgtideError('config', `What answers at ${this.file.api.url} is not Patroni.`, hint);
    }
  }
}
