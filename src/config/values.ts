/** A kind of plain value. `parse` gives undefined for text that is not of the kind. */
export interface ValueKind<T> {
  expected: string;
  parse: (text: string) => T | undefined;
  /** For editors. */
  choices?: T[];
  range?: [number, number];
}

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

export function matching(pattern: RegExp, expected: string): ValueKind<string> {
  return { expected, parse: (value) => (pattern.test(value) ? value : undefined) };
}

export function oneOf<T extends string>(...choices: T[]): ValueKind<T> {
  return { expected: choices.join(' or '), choices, parse: (value) => choices.find((choice) => choice === value) };
}

export function wholeNumber(least: number, most: number): ValueKind<number> {
  return {
    expected: `a whole number from ${least} to ${most}`,
    range: [least, most],
    parse: (value) => (/^\d+$/.test(value) && +value >= least && +value <= most ? +value : undefined),
  };
}

export const text = matching(/\S/, 'text');

/** Safe as a folder name, and as part of a task queue or a workflow id. */
export const safeName = matching(
  /^[A-Za-z0-9][\w.-]{0,62}$/,
  'at most 63 letters, digits, dots, dashes and underscores, starting with a letter or digit',
);

export const VARIABLE_NAME = /^[A-Za-z_]\w*$/;
export const userName = matching(/^\w[\w.@$-]*$/, "a system user's name");

export const httpUrl: ValueKind<string> = {
  expected: 'a URL that starts with http:// or https://, with no password in it',
  parse: (value) => (/^https?:\/\/[^@]+$/.test(value) && URL.canParse(value) ? value.replace(/\/+$/, '') : undefined),
};

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function isBlank(value: unknown): boolean {
  return value === undefined || value === null || value === '';
}

export function isOff(value: unknown): boolean {
  return value === false || (typeof value === 'string' && /^(off|false|no|never)$/i.test(value));
}

export const flag: ValueKind<boolean> = {
  expected: 'true or false',
  parse: (value) => (/^(on|true|yes)$/i.test(value) ? true : isOff(value) ? false : undefined),
};

const DURATION_UNITS: [RegExp, number][] = [
  [/^ms$/, 1],
  [/^(s|secs?|seconds?)$/i, SECOND],
  // A capital M means months to many, so it is not taken for minutes.
  [/^(m|[Mm]ins?|[Mm]inutes?)$/, MINUTE],
  [/^(h|hrs?|hours?)$/i, HOUR],
  [/^(d|days?)$/i, DAY],
  [/^(w|weeks?)$/i, 7 * DAY],
];

/** Each is as long as the longest there is, so that nothing is kept for less than was meant. */
const CALENDAR_UNITS: [RegExp, number][] = [
  [/^(M|[Mm]o|[Mm]onths?)$/, 31 * DAY],
  [/^(y|yrs?|years?)$/i, 366 * DAY],
];

function parseDuration(value: string, units: [RegExp, number][]): number | undefined {
  if (!/^(\d{1,9}(\.\d+)? ?[a-z]+ ?)+$/i.test(value)) return undefined;
  let total = 0;
  for (const [, count, unit = ''] of value.matchAll(/([\d.]+) ?([a-z]+)/gi)) {
    total += Number(count) * (units.find(([pattern]) => pattern.test(unit))?.[1] ?? NaN);
  }
  return total <= 36_600 * DAY ? Math.round(total) : undefined;
}

export const duration: ValueKind<number> = {
  expected: 'a duration with a unit, such as 30s, 5m, 4h, 14d or 2w',
  parse: (value) => parseDuration(value, DURATION_UNITS),
};

/** For what is measured in days rather than minutes. */
export const period: ValueKind<number> = {
  expected: 'a duration with a unit, such as 4h, 14d, 2w, 3mo or 1y',
  parse: (value) => parseDuration(value, [...DURATION_UNITS, ...CALENDAR_UNITS]),
};

export const interval: ValueKind<number> = {
  expected: `${duration.expected}, and more than zero`,
  parse: (value) => duration.parse(value) || undefined,
};

function parseBytes(value: string): number | undefined {
  const [, count, prefix = '', binary] = /^(\d+(?:\.\d+)?) ?(?:([kKMGT])(i)?)?B$/.exec(value) ?? [];
  const power = ['', 'K', 'M', 'G', 'T'].indexOf(prefix.toUpperCase());
  return Math.round(Number(count) * (binary ? 1024 : 1000) ** power) || undefined;
}

export const bytes: ValueKind<number> = {
  expected: 'a size with a unit, such as 500MB, 20GB or 1TiB',
  parse: parseBytes,
};

export const byteRate: ValueKind<number> = {
  expected: 'bytes per second with a unit, such as 500kB/s, 50MB/s or 1GiB/s',
  parse: (value) => parseBytes(value.replace(/\/s$/, '')),
};

export const timeZone: ValueKind<string> = {
  expected: 'a zone name such as Europe/Berlin or UTC',
  parse: (value) => {
    if (/^(UTC|GMT)$/i.test(value)) return 'UTC';
    if (!value.includes('/')) return undefined;
    try {
      // Node may answer with an older alias, so take its spelling only to mend the case.
      const known = new Intl.DateTimeFormat('en', { timeZone: value }).resolvedOptions().timeZone;
      return known.toLowerCase() === value.toLowerCase() ? known : value;
    } catch {
      return undefined;
    }
  },
};
