import { readlinkSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import type { Section } from './section';
import { pausesOf, readTiming } from './timing';
import type { ClusterConfig, RepositoryConfig, RetentionConfig, Timing } from './types';
import * as kinds from './values';
import { DAY, HOUR, MINUTE } from './values';

const DEFAULT_RETENTION: RetentionConfig = { window: 14 * DAY, minimum: 2, daily: 0, weekly: 0, monthly: 0, yearly: 0 };

/** Where Node itself looks first; asking it instead would load its locale data for every command. */
function linkedZone(): string | undefined {
  if (process.env.TZ !== undefined) return undefined;
  try {
    return /zoneinfo\/([A-Z]\w+\/[\w/+-]+)$/.exec(readlinkSync('/etc/localtime'))?.[1]?.replace('Etc/UTC', 'UTC');
  } catch {
    return undefined;
  }
}

function hostZone(): string {
  const zone: string | undefined = linkedZone() ?? new Intl.DateTimeFormat('en').resolvedOptions().timeZone;
  return zone && /^[A-Z]/.test(zone) && zone !== 'Etc/Unknown' ? zone : 'UTC';
}

function readPlace(section: Section): string {
  section.require('repository');
  const place = section.get('repository', kinds.text);
  if (place === undefined) return '';
  if (/^s3:\/\/[\w.-]+(\/\P{Cc}*)?$/u.test(place)) return place.replace(/\/+$/, '');
  if (!/^[\w@.+-]+:/.test(place)) return section.path('repository') ?? '';
  section.complain('repository', 'must be a folder or s3://bucket/prefix. Credentials go in s3.credentialsFile.');
  return '';
}

function readRepository(section: Section): RepositoryConfig {
  const place = readPlace(section);
  const s3 = section.optionalSection('s3', (options) => ({
    endpoint: options.get('endpoint', kinds.httpUrl),
    region: options.get('region', kinds.text),
    pathStyle: options.get('pathStyle', kinds.flag),
    credentialsFile: options.path('credentialsFile'),
    profile: options.get('profile', kinds.text),
    caFile: options.path('caFile'),
    proxy: kinds.isOff(options.raw('proxy')) ? 'off' : options.secret('proxy'),
  }));
  if (!s3 || Object.values(s3).every((value) => value === undefined)) return { place };
  if (place.startsWith('/')) section.complain('s3', 'is set, but the repository is a folder, not s3://bucket/prefix.');
  return { place, s3 };
}

/** A bare `m` means minutes, and is valid, but whoever writes it here most likely means months. */
function readPeriod(section: Section, key: string, name: string, warnings: string[]): number | undefined {
  const [, count] = /^([\d.]+) ?m$/.exec(String(section.raw(key))) ?? [];
  if (count)
    warnings.push(
      `${name} is ${count}m, which means ${count} minutes. Write ${count}mo for months, or ${count}min if you do mean minutes.`,
    );
  return section.get(key, kinds.period);
}

function readRetention(parent: Section, defaults: RetentionConfig, name: string, warnings: string[]): RetentionConfig {
  const count = kinds.wholeNumber(0, 100_000);
  return parent.section('retention', (section) => ({
    window: readPeriod(section, 'window', `${name}.window`, warnings) ?? defaults.window,
    minimum: section.get('minimum', kinds.wholeNumber(1, 100_000)) ?? defaults.minimum,
    daily: section.get('daily', count) ?? defaults.daily,
    weekly: section.get('weekly', count) ?? defaults.weekly,
    monthly: section.get('monthly', count) ?? defaults.monthly,
    yearly: section.get('yearly', count) ?? defaults.yearly,
  }));
}

function readRetries(section: Section): number[] {
  if (!section.has('retryAfter')) return [10 * MINUTE, 30 * MINUTE, 2 * HOUR];
  return kinds.isOff(section.raw('retryAfter')) ? [] : section.list('retryAfter', kinds.interval);
}

function readBackup(section: Section, warnings: string[]): ClusterConfig['backup'] {
  return {
    at: readTiming(section, { hour: 2, minute: 0 }),
    timezone: section.get('timezone', kinds.timeZone) ?? hostZone(),
    fullEvery: readPeriod(section, 'fullEvery', 'backup.fullEvery', warnings) ?? 7 * DAY,
    expire: section.get('expire', kinds.flag) ?? true,
    maxRate: section.get('maxRate', kinds.byteRate),
    waitForStorage: section.get('waitForStorage', kinds.duration) ?? 20 * MINUTE,
    retryAfter: readRetries(section),
  };
}

function readMonitor(section: Section, backupAt: Timing): ClusterConfig['monitor'] {
  const betweenBackups = Math.max(...pausesOf(backupAt));
  return {
    every: section.get('every', kinds.interval) ?? MINUTE,
    stalledAfter: section.get('stalledAfter', kinds.interval) ?? 5 * MINUTE,
    backupOverdueAfter: section.get('backupOverdueAfter', kinds.interval) ?? betweenBackups + 2 * HOUR,
    remindEvery: section.get('remindEvery', kinds.interval) ?? 4 * HOUR,
    heldAfter: section.get('heldAfter', kinds.interval) ?? 30 * MINUTE,
    unacceptedAfter: section.get('unacceptedAfter', kinds.interval) ?? 7 * DAY,
  };
}

function readCheck(section: Section): ClusterConfig['drill']['checks'][number] {
  section.require('sql');
  return { database: section.get('database', kinds.text) ?? 'postgres', sql: section.get('sql', kinds.text) ?? '' };
}

function readDrill(section: Section): ClusterConfig['drill'] {
  return {
    at: readTiming(section, { weekday: 0, hour: 4, minute: 0 }),
    folder: section.path('folder'),
    checks: section.sections('checks', readCheck, 'sql'),
  };
}

function readService(section: Section): ClusterConfig['service'] {
  section.require('start', 'stop');
  return { start: section.get('start', kinds.text) ?? '', stop: section.get('stop', kinds.text) ?? '' };
}

function readEnvironment(section: Section): ClusterConfig['environment'] {
  const names = section.keys();
  for (const name of names) if (!/^[A-Za-z_]\w*$/.test(name)) section.complain(name, "is not a variable's name.");
  return Object.fromEntries(names.map((name) => [name, section.secret(name) ?? '']));
}

function checkPlaces(section: Section, { pgdata, repository, mirror, drill }: ClusterConfig): void {
  const places = { repository: repository.place, mirror: mirror?.repository.place, drill: drill.folder };
  for (const [key, place] of Object.entries(places)) {
    if (pgdata && place && `${place}/`.startsWith(`${pgdata}/`)) {
      section.complain(key, 'must lie outside the data directory, which a restore replaces.');
    }
  }
  const second = mirror?.repository;
  if (second?.place && second.place === repository.place && second.s3?.endpoint === repository.s3?.endpoint) {
    section.complain('mirror', 'must be another place than the repository.');
  }
}

export function readCluster(section: Section, name: string): ClusterConfig {
  const warnings: string[] = [];
  const retention = readRetention(section, DEFAULT_RETENTION, 'retention', warnings);
  const backup = section.section('backup', (own) => readBackup(own, warnings), 'at');
  const readMirror = (mirror: Section): ClusterConfig['mirror'] => ({
    repository: readRepository(mirror),
    every: mirror.get('every', kinds.interval) ?? MINUTE,
    retention: readRetention(mirror, retention, 'mirror.retention', warnings),
    expire: mirror.get('expire', kinds.flag) ?? true,
  });
  const cluster: ClusterConfig = {
    name,
    pgdata: section.path('pgdata'),
    user: section.get('user', kinds.matching(/^\w[\w.@$-]*$/, "a system user's name")),
    url: section.secret('url'),
    password: section.secret('password'),
    bin: section.path('bin'),
    service: section.optionalSection('service', readService),
    environment: section.optionalSection('environment', readEnvironment),
    repository: readRepository(section),
    passphrase: section.secret('passphrase'),
    mirror: kinds.isOff(section.raw('mirror'))
      ? undefined
      : section.optionalSection('mirror', readMirror, 'repository'),
    streaming: section.get('streaming', kinds.flag) ?? false,
    threads: section.get('threads', kinds.wholeNumber(1, 256)) ?? Math.min(availableParallelism(), 4),
    backup,
    monitor: section.section('monitor', (monitor) => readMonitor(monitor, backup.at)),
    retention,
    verify: section.section(
      'verify',
      (verify) => ({ at: readTiming(verify, { weekday: 6, hour: 4, minute: 0 }) }),
      'at',
    ),
    drill: section.section('drill', readDrill, 'at'),
  };
  checkPlaces(section, cluster);
  return warnings.length > 0 ? { ...cluster, warnings } : cluster;
}
