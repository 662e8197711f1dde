import { hostStateFolder } from '../host-defaults';
import { isLoopback } from '../loopback';
import { clusters } from './cluster';
import { either, mapping, type ValuesOf } from './collections';
import { defaulted, optional } from './keys';
import { email, heartbeat, webhook } from './notifications';
import { checked, type Issue, issue } from './problems';
import { httpUrl, origin, path, scalar, type Secret, secret, text } from './scalars';
import * as kinds from '../values';

const address = kinds.matching(/^([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?$/i, 'host:port, such as temporal.internal:7233');
const temporalKeys = {
  address: optional(scalar(address), 'host:port of your own Temporal server. Without it, the embedded one is used.'),
  namespace: defaulted(text, 'default', 'The Temporal namespace.'),
  ui: optional(httpUrl, 'The URL of your own Temporal UI, for links.'),
  binary: optional(path, 'The temporal program for the embedded server. By default it is found or fetched.'),
  uiPort: optional(scalar(kinds.wholeNumber(1, 65_535)), "The embedded UI's port. By default 8233, or a free one."),
};
const temporal = mapping(temporalKeys, { short: 'address' });

/** Null when it is switched off. */
type Page = { host: string; port: number; token?: Secret } | null;

function parseListen(text: string): Page | undefined {
  if (kinds.isOff(text)) return null;
  const [, name, host = name ?? '127.0.0.1', port] = /^(?:([\w.-]+):|\[([\da-f:.]+)\]:)?(\d{1,5})$/i.exec(text) ?? [];
  return Number(port) <= 65_535 ? { host, port: Number(port), token: undefined } : undefined;
}

function checkToken(page: Page, issues: Issue[]): void {
  if (!page?.host || isLoopback(page.host) || page.token !== undefined) return;
  issues.push(issue('needs a token on any address but loopback: page: { host: …, port: …, token: { file: PATH } }.'));
}

const pageHost = scalar(kinds.matching(/^([\w.-]+|[\da-f]*:[\da-f]*:[\da-f:.]*)$/i, 'a name or address'));
const pageAsKeys = mapping({
  host: defaulted(pageHost, '127.0.0.1', 'The address to listen on.'),
  port: defaulted(scalar(kinds.wholeNumber(0, 65_535)), 8432, 'The port to listen on.'),
  token: optional(secret, 'What a visitor must show. Needed on any address but loopback.'),
});
const pageAsText = scalar({ expected: 'host:port, off, or the keys host, port and token', parse: parseListen });
const isText = (value: unknown): boolean => typeof value === 'string' || typeof value === 'number' || value === false;
const page = either<Page>(isText, checked(pageAsText, checkToken), checked(pageAsKeys, checkToken));

const topLevelKeys = {
  state: defaulted(path, hostStateFolder, "The state folder, for caches and the embedded server's database."),
  temporal: defaulted(temporal, {}, 'The Temporal server that records the jobs.'),
  clusters: defaulted(clusters, {}, 'The clusters of this host, by name.'),
  backupsAtOnce: defaulted(scalar(kinds.wholeNumber(1, 64)), 2, 'How many remote clusters are backed up at a time.'),
  host: optional(scalar(kinds.safeName), "This host's name among those that share a Temporal server."),
  signingKeyFile: optional(path, 'The key that signs requests. By default request.key in the state folder.'),
  email: optional(email, 'Send alerts and news of jobs by email.'),
  webhook: optional(webhook, 'Send alerts and news of jobs to a URL.'),
  heartbeat: optional(heartbeat, 'Let an outside service notice when pgtide has stopped.'),
  page: defaulted(page, {}, 'The status page and /metrics: host:port, off, or the keys host, port and token.'),
  log: defaulted(scalar(kinds.oneOf('text', 'json')), 'text', 'The form of the log.'),
};
export type ConfigValues = ValuesOf<typeof topLevelKeys>;

export const configSchema = mapping(topLevelKeys, {
  check: ({ temporal, clusters }, issues) => {
    // With a Temporal address, a file without clusters still serves to reach other hosts.
    if (!origin.isFile || temporal.address || clusters.size > 0) return;
    issues.push(issue('must hold at least one cluster. `pgtide init` adds one.', ['clusters']));
  },
});
