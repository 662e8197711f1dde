import { resolve } from 'node:path';
import * as z from 'zod/mini';
import { parseSftp, storeOf, STORES } from '../stores';
import * as kinds from '../values';
import { hinted, type Schema } from './keys';
import { type Issue, issue, missing } from './problems';

/** Text, or where to find it. `readSecret` gives the value, so that a command needs only the secrets that it uses. */
export type Secret = string | { env: string } | { file: string };

/** Where the values come from, which relative paths go by. zod passes no context, so this is set before each check. */
export const origin = { folder: '/', isFile: true };

function refuse(issues: Issue[], found: Issue): never {
  issues.push(found);
  return undefined as never;
}

function parse<T>(value: unknown, kind: kinds.ValueKind<T>, issues: Issue[]): T {
  if (value === undefined) return refuse(issues, missing());
  const plain = typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
  const parsed = plain && value !== '' ? kind.parse(String(value)) : undefined;
  if (parsed !== undefined) return parsed;
  return refuse(issues, issue(`${kinds.isBlank(value) ? 'is empty. It ' : ''}must be ${kind.expected}.`));
}

function absolute(path: string, issues: Issue[]): string {
  if (!/^~|^\$|\$\{|\p{Cc}/u.test(path)) return resolve(origin.folder, path);
  return refuse(issues, issue('must be a plain path on one line: ~ and variables are not expanded.'));
}

function parsePlace(place: string, issues: Issue[]): string {
  if (/^((s3|gs):\/\/[\w.-]+|azure:\/\/[\w-]+)(\/\P{Cc}*)?$/u.test(place) || parseSftp(place))
    return place.replace(/\/+$/, '');
  if (!/^[\w@.+-]+:/.test(place)) return absolute(place, issues);
  const kind = storeOf(place);
  const forms = Object.values(STORES).map(({ form }) => form);
  if (/^[\w.-]+@[\w.-]+:/.test(place)) return refuse(issues, issue(`must be written like ${STORES.sftp.form}.`));
  if (!kind) return refuse(issues, issue(`must be a folder, or one of ${forms.join(', ')}.`));
  return refuse(
    issues,
    issue(`must be written like ${STORES[kind].form}. Any other detail, such as a password, goes under ${kind}.`),
  );
}

function parseSecret(value: unknown, issues: Issue[]): Secret {
  const expected = 'text, { env: NAME } or { file: PATH }';
  if (!kinds.isMapping(value)) {
    const literal = parse(value, { ...kinds.text, expected }, issues);
    if (/\$\{\w+\}/.test(literal)) issues.push(issue('does not expand variables. Write { env: NAME }.'));
    return literal;
  }
  const { env, file } = value;
  if (Object.keys(value).length === 1) {
    if (typeof env === 'string' && kinds.VARIABLE_NAME.test(env)) return { env };
    if (typeof file === 'string' && file !== '') return { file: absolute(file, issues) };
  }
  return refuse(issues, issue(`must be ${expected}.`));
}

export function convert<From, To>(how: (value: From, issues: Issue[]) => To): z.ZodMiniType<To, From> {
  return z.transform((value: From, { issues }) => how(value, issues));
}

/** One value, parsed from its text. zod's own numbers and booleans do not fit, since the file holds only text. */
export function scalar<T>(kind: kinds.ValueKind<T>): Schema<T> {
  const schema = convert((value, issues) => parse(value, kind, issues));
  return hinted(schema, { scalar: kind });
}

export const text = scalar(kinds.text);
export const flag = scalar(kinds.flag);
export const httpUrl = scalar(kinds.httpUrl);
export const interval = scalar(kinds.interval);
export const period = scalar(kinds.period);
export const path = hinted(z.pipe(text, convert(absolute)), { scalar: {} });
export const place = hinted(z.pipe(text, convert(parsePlace)), { scalar: {} });
export const secret = hinted(convert(parseSecret), { form: 'secret' });
