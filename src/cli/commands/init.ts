import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { Command, Option } from 'commander';
import { queueOf } from '../../config/host';
import { configFromValues, findConfigFile, loadConfig, selectCluster } from '../../config/load';
import { STORE_KINDS, storeOf, storeSettingsIn } from '../../config/stores';
import type { ClusterConfig } from '../../config/types';
import { saveCluster } from '../../config/write';
import { PgtideError, refused } from '../../errors';
import { giveFolder } from '../../owner/account';
import type { Output } from '../../owner/operations';
import { Owner } from '../../owner/owner';
import { fingerprintOfKey } from '../../owner/signed-request';
import { readPatroniFile } from '../../patroni/file';
import type { Discovery } from '../../setup/init';
import { shellQuote } from '../../text/format';
import { action, Invocation } from '../invocation';
import { clusterValues, example, path, withRepository } from '../options';
import { storeFlagsOf, type StoreValues, storeValues } from '../store-flags';
import { terminalJob } from '../terminal';
import { checkTemporal, describeChecks } from './check';

interface Flags {
  pgdata?: string;
  remote?: boolean;
  patroni?: string;
  slot?: string;
  url?: string;
  passwordFile?: string;
  restart?: boolean;
  alongside?: boolean;
  replaceCommand?: boolean;
  takeOver?: boolean;
  newRepository?: boolean;
}

function defined(from: object | undefined): object {
  return Object.fromEntries(Object.entries(from ?? {}).filter(([, value]) => value !== undefined));
}

/** The configured cluster with the flags laid over it. */
function mergeCluster(
  name: string,
  values: Record<string, unknown>,
  known: ClusterConfig | undefined,
  state?: string,
): ClusterConfig {
  if (known && (known.remote ? values.pgdata : values.remote) !== undefined) {
    throw refused(
      `Cluster ${name} is configured as ${known.remote ? 'a remote one' : 'one on this host'}.`,
      'Give this one a name of its own with --cluster, or take that one out of the configuration first.',
    );
  }
  if (!known && values.remote && (values.url === undefined || values.repository === undefined)) {
    const hint = 'For example: pgtide init --remote --url postgres://pgtide@db1/postgres --repository /mnt/backups';
    throw new PgtideError('usage', 'A new remote cluster needs --url and --repository.', hint);
  }
  if (!known && !values.remote && (values.pgdata === undefined || values.repository === undefined)) {
    throw new PgtideError(
      'usage',
      `A new cluster needs ${values.patroni ? '' : '--pgdata and '}--repository.`,
      `For example: pgtide init ${values.patroni ? '--patroni /etc/patroni/patroni.yml' : '--pgdata /var/lib/postgresql/17/main'} --repository /mnt/backups`,
    );
  }
  const repository = values.repository ?? known?.repository.place;
  const given = selectCluster(
    configFromValues(
      { state, clusters: { [name]: { ...values, url: values.url ?? known?.url, repository } } },
      process.cwd(),
    ),
  );
  if (!known) return given;
  const { pgdata, url, password, bin, user, passphrase } = given;
  const patroni = given.patroni && { ...given.patroni, ...known.patroni, file: given.patroni.file };
  const remote = known.remote && { ...known.remote, ...defined(values.remote as object | undefined) };
  const { place } = given.repository;
  const kind = storeOf(place);
  // The old binaries and service belong to the old data directory.
  const moved = pgdata !== undefined && pgdata !== known.pgdata ? { bin: undefined, service: undefined } : {};
  const stores = kind && storeSettingsIn({ [kind]: { ...known.repository[kind], ...defined(given.repository[kind]) } });
  return {
    ...known,
    ...moved,
    ...(patroni && { patroni, service: undefined }),
    ...defined({ pgdata, remote, url, password, bin, user, passphrase }),
    repository: { place, ...stores },
  };
}

async function prepare(
  cluster: ClusterConfig,
  known: ClusterConfig | undefined,
  flags: Flags,
): Promise<Discovery & { shell: Output<'findShellSettings'> }> {
  const owner = new Owner(cluster);
  try {
    if (
      known?.pgdata &&
      known.pgdata !== cluster.pgdata &&
      !flags.takeOver &&
      (await owner.call('isRunning', { pgdata: known.pgdata }))
    ) {
      const hint = 'Give this one a name of its own with --cluster, or pass --take-over if it replaces that one.';
      throw new PgtideError(
        'refused',
        `Cluster ${known.name} is the server in ${known.pgdata}, which is still running.`,
        hint,
      );
    }
    const { remote } = cluster;
    if (!flags.newRepository && !remote) await owner.call('requireRepositoryKept', { formerly: known?.pgdata });
    if (cluster.patroni) await owner.call('requireSameRepository', { isNew: flags.newRepository === true });
    for (const { place } of [cluster.repository, ...(cluster.mirror ? [cluster.mirror.repository] : [])]) {
      if (place.startsWith('/') && (remote || existsSync(`${cluster.pgdata}/PG_VERSION`)))
        await giveFolder(cluster, `${place}/${cluster.name}`);
    }
    const isSamePlace = known?.repository.place === cluster.repository.place;
    // Another URL may well lead to another cluster.
    const successor =
      flags.takeOver === true || (isSamePlace && (!remote || flags.url === undefined || flags.url === known.url));
    const options = { alongside: flags.alongside, replaceCommand: flags.replaceCommand, successor };
    const discovery = await (remote
      ? owner.call(
          'prepareRemote',
          { remote, successor, mustExist: isSamePlace && !flags.newRepository },
          terminalJob(),
        )
      : owner.call('prepareArchiving', options, terminalJob()));
    return { ...discovery, shell: await owner.call('findShellSettings', null) };
  } finally {
    await owner.close();
  }
}

/** The stores' keys for the file, and the names of those that the shell supplied. Another kind of store's keys go. */
function storesToSave(
  { repository, mirror }: ClusterConfig,
  given: StoreValues,
  shell: Output<'findShellSettings'>,
): Record<string, unknown> & { adopted: string[] } {
  const [own, mirrors] = [storeOf(repository.place), mirror && storeOf(mirror.repository.place)];
  const hasMirrors = mirrors && Object.keys(shell.mirror).length > 0;
  return {
    ...Object.fromEntries(STORE_KINDS.map((kind) => [kind, kind === own ? { ...shell.first, ...given[kind] } : null])),
    mirror: mirror && hasMirrors ? { repository: mirror.repository.place, [mirrors]: shell.mirror } : undefined,
    adopted: [
      ...Object.keys(shell.first).map((key) => `${own}.${key}`),
      ...Object.keys(shell.mirror).map((key) => `mirror.${mirrors}.${key}`),
    ],
  };
}

function flagsToRead({ repository, passphrase }: ClusterConfig): string {
  const file = typeof passphrase === 'object' && 'file' in passphrase ? passphrase.file : 'FILE';
  const more = [...storeFlagsOf(repository), ...(passphrase === undefined ? [] : ['--passphrase-file', file])];
  return ['--repository', ...(more.length > 0 ? [repository.place, ...more] : [])].map(shellQuote).join(' ');
}

/** The configuration keeps these paths, so a pipe would work just once. */
function requireLastingFiles(flags: object): void {
  const files = Object.entries(flags).flatMap(([name, value]) =>
    /File$|Credentials$|^sftpKey$/.test(name) ? (value as string) : [],
  );
  const pipe = files.find((file) => /^\/(dev\/(fd\/|stdin)|proc\/self\/)/.test(file));
  if (pipe)
    throw new PgtideError('usage', `${pipe} will not be there when pgtide next needs it.`, 'Name a file that stays.');
}

/** Patroni's file stands in for --pgdata and --bin. */
function withPatroniFile(flags: Invocation<Flags>['flags']): Invocation<Flags>['flags'] {
  if (flags.patroni === undefined) return flags;
  const { dataDir, binDir } = readPatroniFile(flags.patroni);
  const absolute = (folder?: string): string | undefined => (folder?.startsWith('/') ? resolve(folder) : undefined);
  const pgdata = flags.pgdata ?? absolute(dataDir);
  if (pgdata) return { ...flags, pgdata, bin: flags.bin ?? absolute(binDir) };
  const message = `${flags.patroni} gives no absolute path as postgresql.data_dir.`;
  throw new PgtideError('usage', message, 'Name the data directory with --pgdata.');
}

async function init(given: Invocation<Flags>): Promise<void> {
  const flags = withPatroniFile(given.flags);
  requireLastingFiles(flags);
  const file =
    findConfigFile(flags.config) ?? (process.getuid?.() === 0 ? '/etc/pgtide/pgtide.yaml' : resolve('pgtide.yaml'));
  const config = existsSync(file) ? loadConfig(file) : undefined;
  const clusters = Object.values(config?.clusters ?? {});
  const samePlace = clusters.find(({ pgdata, remote, url }) =>
    remote ? flags.remote && url === flags.url : flags.pgdata !== undefined && pgdata === flags.pgdata,
  );
  const name = flags.cluster ?? (samePlace ?? (clusters.length === 1 ? clusters[0] : undefined))?.name ?? 'main';
  const known = clusters.find((cluster) => cluster.name === name);
  if (samePlace && samePlace !== known)
    throw new PgtideError(
      'refused',
      `${flags.pgdata ?? 'That server'} is cluster ${samePlace.name} already.`,
      'Leave --cluster out.',
    );

  const values: Record<string, unknown> = {
    pgdata: flags.pgdata,
    remote: flags.remote ? { slot: flags.slot } : undefined,
    patroni: flags.patroni && { file: flags.patroni },
    url: flags.url,
    password: flags.passwordFile && { file: flags.passwordFile },
    ...clusterValues(flags),
  };
  if (flags.slot !== undefined && !flags.remote) throw new PgtideError('usage', '--slot goes with --remote.');
  const cluster = mergeCluster(name, values, known, flags.state ?? config?.state);
  const { major, systemId, bin, user, service, debian, shell } = await prepare(cluster, known, flags);
  const found = {
    remote: cluster.remote && { slot: cluster.remote.slot },
    bin,
    user: cluster.user ?? user,
    service: service ?? (known?.service ? null : undefined),
  };
  const { adopted, ...stores } = storesToSave(cluster, storeValues(flags), shell);
  await saveCluster(file, name, { ...values, ...found, ...stores }, { state: flags.state });

  const invocation = new Invocation({ config: file, cluster: name, json: flags.json });
  const { alongside, replaceCommand, restart = false } = flags;
  if (cluster.patroni) {
    const saved = await invocation.config();
    await invocation.ask('enrolMember', { queue: queueOf(saved), key: await fingerprintOfKey(saved) });
  }
  const applied = cluster.remote
    ? { changed: [], restarted: false, restartNeeded: false }
    : await invocation.ask('applyArchiving', { alongside, replaceCommand, restart });
  const checks = [
    ...(applied.restartNeeded ? [] : await invocation.ask('runChecks', null)),
    await checkTemporal(invocation),
  ];
  const ok = !applied.restartNeeded && checks.every(({ result }) => result !== 'failed');
  invocation.report({ ok, config: file, cluster: name, major, systemId, ...applied, checks }, [
    `Cluster ${name} is configured in ${file}.`,
    ...(adopted.length > 0
      ? [`Wrote ${adopted.join(' and ')} there from this shell's variables, which PostgreSQL does not have.`]
      : []),
    ...(debian && !cluster.patroni && debian[1] !== name && !known && flags.cluster === undefined
      ? [
          `Warning: Debian calls this cluster ${debian.join('/')}, but its name in pgtide is ${name}. To rename it before its first backup, take it out of ${file}, and run init again with --cluster ${debian[1]}.`,
        ]
      : []),
    ...(known && known.repository.place !== cluster.repository.place
      ? [
          `Warning: The backups in ${known.repository.place} stay there, and no longer expire. Read them with ${flagsToRead(known)}.`,
        ]
      : []),
    ...(applied.changed.length > 0
      ? [`Set ${applied.changed.join(', ')}${applied.restarted ? ', and restarted PostgreSQL' : ''}.`]
      : []),
    ...(cluster.remote && cluster.password === undefined && process.env.PGPASSWORD
      ? ['Warning: PGPASSWORD is not saved, and "pgtide serve" may lack it. Run init again with --password-file FILE.']
      : []),
    ...describeChecks(checks),
    ...(applied.restartNeeded
      ? [
          'Archiving is not on yet: PostgreSQL must restart.',
          'Run "pgtide init --restart", or restart it yourself and run "pgtide check".',
        ]
      : []),
    ...(ok
      ? [
          cluster.remote
            ? 'Next: start "pgtide serve", without which WAL piles up on the server. "pgtide backup" takes the first backup.'
            : 'Next: "pgtide backup" takes the first backup, and "pgtide serve" takes one every night.',
        ]
      : []),
  ]);
  if (!ok) process.exitCode = 1;
}

export function initCommand(): Command {
  const command = new Command('init')
    .description('Write the configuration, set up archiving and prove it; safe to repeat')
    .option('--pgdata <dir>', 'the data directory', path)
    .addOption(
      new Option('--remote', 'the server is on another host, and is reached through --url').conflicts([
        'pgdata',
        'restart',
        'patroni',
        'alongside',
        'replaceCommand',
      ]),
    )
    .option('--patroni <file>', "this member's Patroni configuration; run it on each member", path)
    .option('--url <url>', "how to connect (default: the server's socket, as its owner)")
    .option('--password-file <file>', "the file that holds the role's password", path)
    .option('--slot <name>', "with --remote: the replication slot (default: pgtide_ and the cluster's name)")
    .option('--restart', 'restart PostgreSQL if a setting needs it')
    .addOption(
      new Option('--alongside', "keep another tool's archive_command, and add ours").conflicts('replaceCommand'),
    )
    .option('--replace-command', "drop another tool's archive_command")
    .option('--new-repository', 'start a new repository in place of one that is lost')
    .option('--take-over', 'this cluster replaces the one that has its name in the repository')
    .action(action(init));
  return example(
    withRepository(command, 'Options:'),
    'pgtide init --pgdata /var/lib/postgresql/17/main --repository /mnt/backups --restart',
    'pgtide init --remote --url postgres://pgtide@db1/postgres --repository /mnt/backups',
    'pgtide init --patroni /etc/patroni/patroni.yml --repository /mnt/backups --restart',
  );
}
