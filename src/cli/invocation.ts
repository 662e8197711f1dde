import type { Command } from 'commander';
import { hasSeveralClusters } from '../config/host';
import { configFromValues, findConfigFile, loadConfig, selectCluster } from '../config/load';
import type { ClusterConfig, Config } from '../config/types';
import { PgtideError } from '../errors';
import type { Input, OperationName, Output } from '../owner/operations';
import { Owner } from '../owner/owner';
import { succeeds } from '../system/async';
import { clusterValues, type RepositoryFlags } from './options';
import { storeValues } from './store-flags';
import { nameClusterInCommands, print, printJson, terminalJob } from './terminal';

/** The flags that all commands take, or that several do. */
interface SharedFlags extends RepositoryFlags {
  config?: string;
  cluster?: string;
  host?: string;
  embedded?: boolean;
  json?: boolean;
  mirror?: boolean;
  system?: string;
  detach?: boolean;
}

export function withEmbeddedTemporal(config: Config): Config {
  return { ...config, temporal: { ...config.temporal, address: undefined } };
}

/** One run of a command: its flags, its configuration and its cluster. */
export class Invocation<Flags = object> {
  private loaded?: Promise<Config>;
  private owner?: Owner;

  constructor(readonly flags: Flags & SharedFlags) {}

  /** True if the cluster is another host's, and so not in this configuration. */
  async isRemote(): Promise<boolean> {
    return this.flags.host !== undefined && this.flags.host !== (await this.config()).host;
  }

  config(): Promise<Config> {
    return (this.loaded ??= this.load());
  }

  async clusterName(): Promise<string> {
    return (await this.isRemote()) ? (this.flags.cluster ?? 'main') : (await this.cluster()).name;
  }

  async cluster(): Promise<ClusterConfig> {
    if (await this.isRemote()) {
      throw new PgtideError(
        'usage',
        `This needs the files of the cluster, so it cannot be done with --host.`,
        `Run it on ${this.flags.host}.`,
      );
    }
    return selectCluster(await this.config(), this.flags.cluster);
  }

  /** Runs an operation here and now, without Temporal. */
  async ask<Name extends OperationName>(name: Name, input: Input<Name>): Promise<Output<Name>> {
    this.owner ??= new Owner(await this.cluster());
    return this.owner.call(name, input, terminalJob());
  }

  /** Has the process that answers `ask` start now, beside other work. If that fails, `ask` will say why. */
  async prepareToAsk(): Promise<void> {
    if (await this.isRemote()) return;
    const cluster = await this.cluster();
    await succeeds((this.owner ??= new Owner(cluster)).start());
  }

  async close(): Promise<void> {
    await this.owner?.close();
  }

  /** The result: as JSON with `--json`, else as lines. */
  report(value: unknown, lines: string[]): void {
    if (this.flags.json) printJson(value);
    else print(...lines);
  }

  private async load(): Promise<Config> {
    const { flags } = this;
    const config = flags.repository === undefined ? this.fromFile() : await this.fromFlags();
    if (flags.host !== undefined && flags.host !== config.host && !config.temporal.address) {
      throw new PgtideError(
        'usage',
        '--host needs a Temporal server that the hosts share.',
        'Give its "address" under "temporal" in the configuration.',
      );
    }
    if (flags.cluster !== undefined && hasSeveralClusters(config)) nameClusterInCommands(flags.cluster);
    if (!flags.mirror) return config;
    const cluster = selectCluster(config, flags.cluster);
    if (!cluster.mirror) throw new PgtideError('usage', `Cluster ${cluster.name} has no second repository.`);
    // With no file, this configuration gets a task queue and a worker of its own.
    const swapped = {
      ...cluster,
      swapped: true,
      repository: cluster.mirror.repository,
      mirror: { ...cluster.mirror, repository: cluster.repository },
    };
    const clusters = { [cluster.name]: swapped };
    return { ...withEmbeddedTemporal(config), file: null, madeFrom: config.file ?? undefined, clusters };
  }

  private fromFile(): Config {
    const { flags } = this;
    const file = findConfigFile(flags.config);
    if (file === null) {
      const hint =
        'Run "pgtide init", or name one with --config. On a new machine, list, verify and restore --to take --repository instead.';
      throw new PgtideError('config', 'There is no configuration in ./pgtide.yaml or /etc/pgtide/pgtide.yaml.', hint);
    }
    const { passphrase, user } = clusterValues(flags);
    const [store] = Object.keys(storeValues(flags));
    if (store ?? passphrase ?? user ?? flags.state) {
      throw new PgtideError(
        'usage',
        `The --${store ?? 's3'}, --passphrase-file, --state and --user flags go with --repository.`,
        `Otherwise they come from ${file}.`,
      );
    }
    const config = loadConfig(file);
    return flags.embedded ? withEmbeddedTemporal(config) : config;
  }

  private async fromFlags(): Promise<Config> {
    const { flags } = this;
    const named = (name: string): Config =>
      configFromValues({ state: flags.state, clusters: { [name]: clusterValues(flags) } }, process.cwd());
    if (flags.cluster !== undefined) return named(flags.cluster);
    const probe = new Owner(selectCluster(named('main')));
    const names = await probe.call('listClusters', null).finally(() => probe.close());
    if (names.length <= 1) return named(names[0] ?? 'main');
    throw new PgtideError(
      'usage',
      `${flags.repository} holds several clusters.`,
      `Choose one with --cluster: ${names.join(', ')}.`,
    );
  }
}

/** A command's action, which gets its flags and then its arguments. */
export function action<Flags>(
  run: (invocation: Invocation<Flags>, ...args: string[]) => Promise<void>,
): (this: Command) => Promise<void> {
  return function () {
    return run(new Invocation<Flags>(this.optsWithGlobals()), ...this.args);
  };
}
