import { homedir, hostname } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { readCluster } from './cluster';
import { isLoopback } from './loopback';
import type { Section } from './section';
import {
  type ClusterConfig,
  type Config,
  type EmailConfig,
  type Secret,
  type TemporalConfig,
  WEBHOOK_FORMATS,
  type WebhookConfig,
} from './types';
import * as kinds from './values';

const port = kinds.wholeNumber(1, 65_535);
const audience = kinds.oneOf('all', 'problems');
const mailbox = kinds.matching(/^[^\p{Cc}]*[^\s@]@[^\s@][^\p{Cc}]*$/u, 'an email address');

function defaultState(): string {
  if (process.getuid?.() === 0) return '/var/lib/pgtide';
  const xdg = process.env.XDG_STATE_HOME;
  return join(xdg && isAbsolute(xdg) ? xdg : join(homedir(), '.local', 'state'), 'pgtide');
}

function readTemporal(section: Section): TemporalConfig {
  const address = kinds.matching(/^([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?$/i, 'host:port, such as temporal.internal:7233');
  return {
    address: section.get('address', address),
    namespace: section.get('namespace', kinds.text) ?? 'default',
    ui: section.get('ui', kinds.httpUrl),
    binary: section.path('binary'),
    uiPort: section.get('uiPort', port),
  };
}

/** Only a URL given as text can be checked here; the others are checked when they are used. */
function readUrl(section: Section, scheme: 'smtp' | 'http'): Secret {
  section.require('url');
  const url = section.secret('url');
  if (typeof url === 'string' && !(new RegExp(`^${scheme}s?://.`).test(url) && URL.canParse(url))) {
    section.complain('url', `must be a URL that starts with ${scheme}:// or ${scheme}s://.`);
  }
  return url ?? '';
}

function readEmail(section: Section): EmailConfig {
  section.require('from');
  if ([section.raw('to') || []].flat().length === 0) section.complain('to', 'must name at least one address.');
  return {
    url: readUrl(section, 'smtp'),
    password: section.secret('password'),
    caFile: section.path('caFile'),
    helo: section.get('helo', kinds.matching(/^([\w.-]+|\[[\w:.]+\])$/, 'a host name')),
    from: section.get('from', mailbox) ?? '',
    to: section.list('to', mailbox),
    send: section.get('send', audience),
  };
}

function readWebhook(section: Section): WebhookConfig {
  return {
    url: readUrl(section, 'http'),
    format: section.get('format', kinds.oneOf(...WEBHOOK_FORMATS)),
    send: section.get('send', audience),
  };
}

function readPage(top: Section): Config['page'] {
  const value = top.raw('page');
  if (kinds.isOff(value)) return null;
  const page =
    typeof value === 'string' || typeof value === 'number'
      ? top.get('page', { expected: 'host:port, off, or the keys host, port and token', parse: parseListen })
      : top.section('page', (section) => ({
          host: section.get('host', kinds.matching(/^([\w.-]+|[\da-f]*:[\da-f]*:[\da-f:.]*)$/i, 'a name or address')),
          port: section.get('port', kinds.wholeNumber(0, 65_535)),
          token: section.secret('token'),
        }));
  const host = page?.host ?? '127.0.0.1';
  const token = page && 'token' in page ? page.token : undefined;
  if (!isLoopback(host) && token === undefined) {
    top.complain(
      'page',
      'needs a token on any address but loopback: page: { host: …, port: …, token: { file: PATH } }.',
    );
  }
  return { host, port: page?.port ?? 8432, token };
}

function parseListen(text: string): { host?: string; port: number } | undefined {
  const match = /^(?:([\w.-]+):|\[([\da-f:.]+)\]:)?(\d{1,5})$/i.exec(text);
  return match && Number(match[3]) <= 65_535 ? { host: match[1] ?? match[2], port: Number(match[3]) } : undefined;
}

function readClusters(section: Section, needPgdata: boolean): Record<string, ClusterConfig> {
  const clusters: ClusterConfig[] = [];
  for (const name of section.keys()) {
    if (!kinds.safeName.parse(name)) section.complain(name, `needs a name of ${kinds.safeName.expected}.`);
    const cluster = section.section(name, (keys) => {
      if (needPgdata) keys.require('pgdata');
      return readCluster(keys, name);
    });
    const twin = clusters.find(({ pgdata }) => pgdata !== undefined && pgdata === cluster.pgdata);
    if (twin) section.complain([name, 'pgdata'], `is also the data directory of ${twin.name}.`);
    clusters.push(cluster);
  }
  return Object.fromEntries(clusters.map((cluster) => [cluster.name, cluster]));
}

function ownHostName(): string {
  const name = hostname().replace(/[^\w.-]/g, '-');
  return name.replace(/^[_.-]+/, '').slice(0, 63) || 'local';
}

export function readTopLevel(top: Section, file: string | null): Config {
  const state = top.path('state') ?? defaultState();
  const temporal = top.section('temporal', readTemporal, 'address');
  const readHook = (section: Section): { url: Secret } => ({ url: readUrl(section, 'http') });
  const clusters = top.section('clusters', (section) => readClusters(section, file !== null));
  // With a Temporal address, a file without clusters still serves to reach other hosts.
  if (file !== null && !temporal.address && Object.keys(clusters).length === 0) {
    top.complain('clusters', 'must hold at least one cluster. `pgtide init` adds one.');
  }
  return {
    file,
    state,
    host: top.get('host', kinds.safeName) ?? (temporal.address ? ownHostName() : 'local'),
    temporal,
    signingKeyFile: top.path('signingKeyFile') ?? join(state, 'request.key'),
    email: top.optionalSection('email', readEmail),
    webhook: top.optionalSection('webhook', readWebhook, 'url'),
    heartbeat: top.optionalSection('heartbeat', readHook, 'url'),
    page: readPage(top),
    log: top.get('log', kinds.oneOf('text', 'json')) ?? 'text',
    clusters,
  };
}
