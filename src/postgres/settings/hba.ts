import { isIP } from 'node:net';
import { PgtideError } from '../../errors';
import { authFields, authLine, authLines, bareWord, type Field, quote, unquote } from './auth-syntax';

interface Rule {
  type: string;
  databases: Field;
  users: Field;
  /** Nothing for `local`; else an address, perhaps with a mask. */
  address: Field[];
  /** The method and its options. */
  auth: string;
}

function parseRule(line: string): Rule | null {
  const [[type] = [], named, users, ...rest] = authFields(line);
  const databases = named?.filter((token) => bareWord(token) !== 'replication');
  if (!type || !databases?.length || !users) return null;
  const length = unquote(type) === 'local' ? 0 : isIP(unquote(rest[0]?.[0] ?? '')) ? 2 : 1;
  const auth = authLine(rest.slice(length));
  return auth ? { type: unquote(type), databases, users, address: rest.slice(0, length), auth } : null;
}

function ruleLine({ type, databases, address }: Rule, users: Field, auth: string): string {
  return authLine([[type], databases, users, ...address, [auth]]);
}

/** Tokens that match the role exactly where `users` does; null where that depends on who belongs to a group. */
function narrow(users: Field, role: string): Field | null {
  const isGroup = (token: string): boolean => /^[+@]./.test(bareWord(token));
  const names = (token: string): boolean =>
    isGroup(token) ? bareWord(token) === `+${role}` : bareWord(token) === 'all' || unquote(token) === role;
  if (users.some(names)) return [quote(role)];
  const patterns = users.map(unquote).flatMap((name) => (name.startsWith('/') ? name.slice(1) : []));
  // Options such as (?i) must open a pattern, so one that has them cannot be nested.
  if (users.some(isGroup) || patterns.some((pattern) => /^(\(\?[a-z]|\*\*\*)/.test(pattern))) return null;
  // The server judges the pattern, as it did in the original.
  const only = role.replace(/[^\w\x80-\uffff]/g, '\\$&');
  return patterns.map((pattern) => quote(`/^(?=${only}$).*(?:${pattern})`));
}

function linesFor(rules: Rule[], role: string): string[] {
  const lines: string[] = [];
  // Rules that may or may not have caught the role. A later rule is safe only if it asks for the same proof.
  let doubtful: Rule[] = [];
  for (const rule of rules) {
    const users = narrow(rule.users, role);
    if (users === null) doubtful.push(rule);
    if (!users?.length) continue;
    const conflicts = doubtful.filter(
      (earlier) => earlier.auth !== rule.auth && (earlier.type === 'local') === (rule.type === 'local'),
    );
    doubtful = doubtful.filter((earlier) => !conflicts.includes(earlier));
    lines.push(...conflicts.map((earlier) => ruleLine(earlier, [quote(role)], 'reject')));
    lines.push(ruleLine(rule, users, rule.auth));
  }
  return lines;
}

/**
 * A `pg_hba.conf` that lets in only these roles, where and how the original did, and nobody for physical replication.
 * The files do not say who is in a `+group`: where that would decide the method, the role is rejected.
 */
export function restrictHba(flattenedHba: string, roles: string[]): string {
  const odd = roles.find((role) => /^$|^\/|[\0\r\n]/.test(role));
  if (odd !== undefined) {
    throw new PgtideError('refused', `pg_hba.conf cannot name the role ${JSON.stringify(odd)}.`, 'Use another role.');
  }
  const rules = authLines(flattenedHba).flatMap((line) => parseRule(line) ?? []);
  return [
    '# Written by pgtide, to keep other users out during a recovery.',
    ...[...new Set(roles)].flatMap((role) => linesFor(rules, role)),
    'local all all reject',
    'host all all all reject',
    '',
  ].join('\n');
}
