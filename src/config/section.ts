import { resolve } from 'node:path';
import type { Secret } from './types';
import { text, type ValueKind } from './values';

export type KeyPath = (string | number)[];

export interface Problem {
  at: KeyPath;
  /** A sentence that names the key, and never its value: any value may be a misplaced secret. */
  message: string;
}

export interface Reading {
  /** What relative paths are relative to. */
  base: string;
  problems: Problem[];
}

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

const isBlank = (value: unknown): boolean => value === undefined || value === null || value === '';

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(next[j]! + 1, row[j + 1]! + 1, row[j]! + (a[i] === b[j] ? 0 : 1)));
    }
    row = next;
  }
  return row[b.length]!;
}

function nearest(word: string, choices: string[]): { choice: string; close: boolean } {
  const scored = choices.map((choice) => ({
    choice,
    distance: editDistance(word.toLowerCase(), choice.toLowerCase()),
  }));
  const { choice, distance } = scored.reduce((best, other) => (other.distance < best.distance ? other : best));
  return { choice, close: distance <= Math.max(2, word.length / 3) };
}

/** One mapping of the configuration. Reading a key declares it; a wrong value is recorded, and reading goes on. */
export class Section {
  private readonly known = new Set<string>();

  private constructor(
    private readonly values: Record<string, unknown>,
    private readonly at: KeyPath,
    private readonly reading: Reading,
  ) {}

  /** `short` is the key that plain text stands for, where the mapping has a short form. */
  static read<T>(value: unknown, at: KeyPath, reading: Reading, read: (section: Section) => T, short?: string): T {
    const values = isMapping(value) ? value : isBlank(value) ? {} : short ? { [short]: value } : null;
    if (values === null) {
      new Section({}, at, reading).complain([], 'must hold keys and values.');
      return read(new Section({}, at, { ...reading, problems: [] }));
    }
    const section = new Section(values, at, reading);
    const result = read(section);
    section.reportUnknown();
    return result;
  }

  complain(key: string | KeyPath, complaint: string): void {
    const at = this.at.concat(key);
    // A missing colon can make a secret part of a key, so only what looks like a key is shown.
    const parts = at.map((part) =>
      typeof part === 'number' ? `[${part + 1}]` : /^[\w.-]{1,64}$/.test(part) ? `.${part}` : '.(…)',
    );
    this.reading.problems.push({ at, message: `${parts.join('').slice(1) || 'The configuration'} ${complaint}` });
  }

  keys(): string[] {
    return Object.keys(this.values).filter((key) => this.values[key] !== undefined);
  }

  raw(key: string): unknown {
    this.known.add(key);
    return this.values[key];
  }

  has(key: string): boolean {
    return this.raw(key) !== undefined;
  }

  require(...keys: string[]): void {
    for (const key of keys) if (!this.has(key)) this.complain(key, 'is missing.');
  }

  get<T>(key: string, kind: ValueKind<T>): T | undefined {
    return this.has(key) ? this.scalar([key], this.raw(key), kind) : undefined;
  }

  path(key: string): string | undefined {
    return this.resolved(key, this.get(key, text));
  }

  secret(key: string): Secret | undefined {
    const value = this.raw(key);
    const expected = 'text, { env: NAME } or { file: PATH }';
    if (!isMapping(value)) {
      const literal = this.get(key, { ...text, expected });
      if (literal && /\$\{\w+\}/.test(literal)) this.complain(key, 'does not expand variables. Write { env: NAME }.');
      return literal;
    }
    const { env, file } = value;
    if (Object.keys(value).length === 1) {
      if (typeof env === 'string' && /^[A-Za-z_]\w*$/.test(env)) return { env };
      if (typeof file === 'string' && file !== '') return { file: this.resolved(key, file) ?? file };
    }
    this.complain(key, `must be ${expected}.`);
    return undefined;
  }

  /** An absent mapping reads as an empty one, which gives its defaults. */
  section<T>(key: string, read: (section: Section) => T, short?: string): T {
    return Section.read(this.raw(key), [...this.at, key], this.reading, read, short);
  }

  optionalSection<T>(key: string, read: (section: Section) => T, short?: string): T | undefined {
    return this.has(key) ? this.section(key, read, short) : undefined;
  }

  list<T>(key: string, kind: ValueKind<T>): T[] {
    return this.items(key).flatMap((item, index) => this.scalar([key, index], item, kind) ?? []);
  }

  sections<T>(key: string, read: (section: Section) => T, short?: string): T[] {
    return this.items(key).map((item, index) =>
      Section.read(item, [...this.at, key, index], this.reading, read, short),
    );
  }

  private items(key: string): unknown[] {
    const value = this.raw(key);
    return isBlank(value) ? [] : [value].flat();
  }

  private scalar<T>(key: KeyPath, value: unknown, kind: ValueKind<T>): T | undefined {
    const plain = typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
    const parsed = plain && value !== '' ? kind.parse(String(value)) : undefined;
    if (parsed === undefined) this.complain(key, `${isBlank(value) ? 'is empty. It ' : ''}must be ${kind.expected}.`);
    return parsed;
  }

  private resolved(key: string, path: string | undefined): string | undefined {
    if (path === undefined) return undefined;
    if (!/^~|^\$|\$\{|\p{Cc}/u.test(path)) return resolve(this.reading.base, path);
    this.complain(key, 'must be a plain path on one line: ~ and variables are not expanded.');
    return undefined;
  }

  private reportUnknown(): void {
    const known = [...this.known];
    for (const key of this.keys().filter((name) => !this.known.has(name))) {
      const { choice, close } = nearest(key, known);
      const advice = close ? `Did you mean ${choice}?` : `Keys here: ${known.join(', ')}.`;
      if (close || !isBlank(this.values[key])) this.complain(key, `is unknown. ${advice}`);
      // Between braces, a comma turns the tail of a secret into a key without a value.
      else {
        const message = `There is an unknown key without a value. Quote text that holds a comma. ${advice}`;
        this.reading.problems.push({ at: [...this.at, key], message });
      }
    }
  }
}
