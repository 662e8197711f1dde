import * as z from 'zod/mini';
import { hostThreads, hostZone } from '../host-defaults';
import { endpointOf } from '../stores';
import { listedTime, type Timing, timing, type When } from '../timing';
import { either, list, mapping, named, orOff, type ValuesOf } from './collections';
import { defaulted, optional, required, type Schema } from './keys';
import { type Issue, issue, missing, sortByKey } from './problems';
import { checkStore, repositoryKeys } from './repository';
import { convert, flag, interval, origin, path, period, scalar, secret, text } from './scalars';
import * as kinds from '../values';

const count = scalar(kinds.wholeNumber(0, 100_000));
const retentionKeys = {
  window: defaulted(period, '14d', 'Every moment this far back stays recoverable.'),
  minimum: defaulted(scalar(kinds.wholeNumber(1, 100_000)), 2, 'The fewest backups to keep.'),
  daily: defaulted(count, 0, 'Also keep one backup for each of this many days.'),
  weekly: defaulted(count, 0, 'Also keep one backup for each of this many weeks.'),
  monthly: defaulted(count, 0, 'Also keep one backup for each of this many months.'),
  yearly: defaulted(count, 0, 'Also keep one backup for each of this many years.'),
};
const inherited = Object.entries(retentionKeys).map(([name, key]) => {
  return [name, optional((key as z.ZodMiniPrefault<Schema>).def.innerType, "By default the cluster's.")] as const;
});

const mirrorKeys = {
  ...repositoryKeys,
  every: defaulted(interval, '1m', 'The pause between two rounds of copying.'),
  retention: optional(mapping(Object.fromEntries(inherited)), 'What the second repository keeps.'),
  expire: defaulted(flag, true, 'With false, this host never expires the second repository.'),
};
const mirror = mapping(mirrorKeys, { short: 'repository', check: checkStore });

const times = list(scalar(listedTime), () => issue('is an empty list. Write off to switch it off.'));
const asTiming = convert((items: When[]): Timing => ({ times: items }));
const schedule = either(Array.isArray, z.pipe(times, asTiming), scalar(timing));

const backupKeys = {
  at: defaulted(schedule, '02:00', 'When to take a backup.'),
  timezone: defaulted(scalar(kinds.timeZone), hostZone, "For schedules and retention. By default the host's."),
  fullEvery: defaulted(period, '7d', 'The time between full backups. Those in between are incremental.'),
  readAllEvery: defaulted(period, '4d', 'The time after which an incremental backup reads every page, as a check.'),
  expire: defaulted(flag, true, 'Run expiry after each scheduled backup.'),
  maxRate: optional(scalar(kinds.byteRate), 'The most bytes to read per second, such as 50MB/s.'),
  waitForStorage: defaulted(scalar(kinds.duration), '20m', 'How long a running backup waits for its repository.'),
  retryAfter: defaulted(orOff(list(interval), []), ['10m', '30m', '2h'], 'The pauses before further tries, or off.'),
};
const backup = mapping(backupKeys, { short: 'at' });

const monitor = mapping({
  every: defaulted(interval, '1m', 'How often archiving is checked.'),
  stalledAfter: defaulted(interval, '5m', 'How long WAL may wait before an alert.'),
  backupOverdueAfter: optional(interval, "The last backup's age at an alert. By default the longest pause plus 2h."),
  accidents: defaulted(flag, false, 'Send an alert on an unusual destructive change, with the command that undoes it.'),
  remindEvery: defaulted(interval, '4h', 'The time between reminders.'),
  heldAfter: defaulted(interval, '30m', 'How long restore --inspect may hold before an alert.'),
  unacceptedAfter: defaulted(interval, '7d', 'How long old data may wait for pgtide accept before an alert.'),
});

const verify = mapping({ at: defaulted(schedule, 'Saturday 04:00', 'When to verify.') }, { short: 'at' });

const sqlCheckKeys = {
  database: defaulted(text, 'postgres', 'The database to run it in.'),
  sql: required(text, 'The statement to run.'),
};
const sqlCheck = mapping(sqlCheckKeys, { short: 'sql', first: ['sql'] });

const drillKeys = {
  at: defaulted(schedule, 'Sunday 04:00', 'When to run a drill.'),
  folder: optional(path, 'Where the scratch copy goes. By default beside the data directory, or in /var/tmp.'),
  checks: defaulted(list(sqlCheck), [], 'SQL to run in the scratch copy.'),
};
const drill = mapping(drillKeys, { short: 'at' });

const slotName = kinds.matching(/^[a-z\d_]{1,63}$/, 'up to 63 small letters, digits and underscores');
const remote = mapping({
  slot: optional(scalar(slotName), "The replication slot. By default pgtide_ and the cluster's name."),
  holdAtMost: defaulted(
    orOff(z.optional(scalar(kinds.bytes)), undefined),
    '32GB',
    'The WAL at which pgtide drops a stuck slot, or off.',
  ),
  folder: optional(path, 'Where pgtide keeps its notes on the cluster. By default beside the state folder.'),
});

const patroniKeys = {
  file: required(path, "This member's Patroni configuration."),
  backupFrom: defaulted(scalar(kinds.oneOf('leader', 'replica')), 'leader', 'Which member takes scheduled backups.'),
};
const patroni = mapping(patroniKeys, { short: 'file', first: ['file'] });

const serviceKeys = {
  start: required(text, 'The shell command that starts the server.'),
  stop: required(text, 'The shell command that stops the server.'),
};
const service = mapping(serviceKeys, { first: ['start', 'stop'] });

const variables = named(secret, (items, issues) => {
  const wrong = [...items.keys()].filter((name) => !kinds.VARIABLE_NAME.test(name));
  issues.unshift(...wrong.map((name) => issue("is not a variable's name.", [name])));
});
const asRecord = convert((items: Map<string, z.output<typeof secret>>) => Object.fromEntries(items));

const clusterKeys = {
  retention: defaulted(mapping(retentionKeys), {}, 'Which backups and WAL to keep.'),
  backup: defaulted(backup, {}, 'Scheduled backups.'),
  pgdata: optional(path, 'The data directory. A remote cluster has none.'),
  remote: optional(remote, 'The cluster is on another host, and is reached only through url.'),
  patroni: optional(patroni, 'The cluster is a member of a Patroni group.'),
  user: optional(scalar(kinds.userName), 'The system user who owns the data directory; needed once that is gone.'),
  url: optional(secret, 'How to connect. By default the PG* variables decide.'),
  password: optional(secret, 'The password to connect with.'),
  bin: optional(path, 'The folder that holds postgres and pg_ctl. By default it is found by version.'),
  service: optional(service, 'Shell commands that start and stop the server, such as those of systemd.'),
  environment: optional(z.pipe(variables, asRecord), 'Variables for the servers that pgtide starts.'),
  ...repositoryKeys,
  passphrase: optional(secret, "Unlocks the repository's key. Without it, nothing is encrypted."),
  mirror: optional(orOff(z.optional(mirror), undefined), 'A second repository, or off.'),
  streaming: defaulted(flag, false, 'Keep the open segment in the repository, through pg_receivewal.'),
  threads: defaulted(scalar(kinds.wholeNumber(1, 256)), hostThreads, 'How many threads compress and hash.'),
  monitor: defaulted(monitor, {}, 'When the monitor sends an alert.'),
  verify: defaulted(verify, {}, 'Scheduled checks that read everything back.'),
  drill: defaulted(drill, {}, 'Scheduled trial recoveries.'),
};
export type ClusterValues = ValuesOf<typeof clusterKeys>;

function checkSource(values: ClusterValues, issues: Issue[]): void {
  const isWrong = issues.some(({ path }) => path?.[0] === 'pgdata' || path?.[0] === 'remote');
  if (values.patroni && values.service)
    issues.push(issue('cannot go with patroni, which starts and stops the server itself.', ['service']));
  if (!values.remote) {
    if (origin.isFile && values.pgdata === undefined && !isWrong) issues.push({ ...missing(), path: ['pgdata'] });
    return;
  }
  if (values.url === undefined) issues.push(issue('is missing, and a remote cluster needs it.', ['url']));
  for (const key of ['pgdata', 'patroni', 'service', 'streaming'] as const)
    if (values[key]) issues.push(issue('is for a cluster on this host, and this one is remote.', [key]));
}

function checkPlaces(values: ClusterValues, issues: Issue[]): void {
  checkSource(values, issues);
  checkStore(values, issues);
  const { pgdata, repository, mirror, drill } = values;
  const complain = (key: string, message: string): number => issues.push(issue(message, [key], { listWith: 'drill' }));
  for (const [key, place] of Object.entries({ repository, mirror: mirror?.repository, drill: drill.folder })) {
    if (pgdata && place && `${place}/`.startsWith(`${pgdata}/`)) {
      complain(key, 'must lie outside the data directory, which a restore replaces.');
    }
  }
  if (repository && mirror?.repository === repository && endpointOf(mirror) === endpointOf(values)) {
    complain('mirror', 'must be another place than the repository.');
  }
}

export const clusters = named(mapping(clusterKeys, { first: ['pgdata'], check: checkPlaces }), (items, issues) => {
  for (const [name, { pgdata }] of items) {
    if (!kinds.safeName.parse(name)) issues.unshift(issue(`needs a name of ${kinds.safeName.expected}.`, [name]));
    const [twin] = [...items].find(([, other]) => other.pgdata === pgdata)!;
    if (pgdata && twin !== name) issues.push(issue(`is also the data directory of ${twin}.`, [name, 'pgdata']));
  }
  sortByKey(issues, [...items.keys()]);
});
