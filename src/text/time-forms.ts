/** The parts of a written time, each as it was typed. */
export type TimeParts = Partial<
  Record<
    | 'year'
    | 'month'
    | 'day'
    // A day and a month, in an order that is not known.
    | 'first'
    | 'other'
    | 'dayWord'
    | 'hour'
    | 'minute'
    | 'second'
    | 'fraction'
    | 'half'
    | 'zone',
    string
  >
>;

const YEAR = String.raw`(?<year>\d{4})`;
const DAY = String.raw`(?<day>\d\d?)(?:st|nd|rd|th)?`;
const MONTH = String.raw`(?<month>[a-z]{3,9})\.?`;
const WEEKDAY = '(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?';
const DAY_WORD = '(?<dayWord>today|yesterday)';
const SECONDS = String.raw`(?<second>\d\d)(?:[.,](?<fraction>\d+))?`;
// An hour stands alone only before am or pm.
const CLOCK = String.raw`(?<hour>\d\d?)(?::(?<minute>\d\d)(?::${SECONDS})?|(?= ?[ap]\.?m\b))(?: ?(?<half>[ap])\.?m\b\.?)?`;
const ZONE = '(?: ?(?<zone>[a-z+-].*?))?';
const THEN_CLOCK = `(?:(?:T|_|,? (?:at )?)${CLOCK}${ZONE})?`;

const FORMS = [
  String.raw`${WEEKDAY}${YEAR}[-/.](?<month>\d\d?)[-/.]${DAY}${THEN_CLOCK}`,
  String.raw`${YEAR}(?<month>\d\d)(?<day>\d\d)T(?<hour>\d\d)(?<minute>\d\d)(?:${SECONDS})?${ZONE}`,
  // PostgreSQL's DateStyles German, SQL and Postgres, and then the output of date(1).
  String.raw`${DAY}\.(?<month>\d\d?)\.${YEAR}${THEN_CLOCK}`,
  String.raw`(?<first>\d\d?)[-/](?<other>\d\d?)[-/]${YEAR}${THEN_CLOCK}`,
  ...[`${MONTH} ${DAY}`, `${DAY}[ -]${MONTH}`].flatMap((date) => [
    `${WEEKDAY}${date} ${CLOCK} ${YEAR}${ZONE}`,
    `${WEEKDAY}${date} ${CLOCK}${ZONE} ${YEAR}`,
    `${WEEKDAY}${date},?[ -]${YEAR}${THEN_CLOCK}`,
  ]),
  `${DAY_WORD}${THEN_CLOCK}`,
  `${CLOCK}${ZONE}(?: ${DAY_WORD})?`,
].map((form) => new RegExp(`^${form}$`, 'i'));

/** The whole text must fit a form: a word left over might have been the zone. */
export function matchForm(text: string): TimeParts | null {
  for (const form of FORMS) {
    const parts = form.exec(text)?.groups;
    if (parts)
      return /^(today|yesterday)$/i.test(parts.zone ?? '') ? { ...parts, dayWord: parts.zone, zone: undefined } : parts;
  }
  return null;
}

// Translated severities are known by the two spaces after them.
const SEVERITY =
  /\b(LOG|ERROR|FATAL|PANIC|WARNING|NOTICE|INFO|DEBUG\d?|STATEMENT|DETAIL|HINT|CONTEXT)[:,"]|\p{Lu}{3}: {2}/u;
const SERVER_STAMP = /\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)? ([A-Z][A-Za-z]{1,4}\b(?!\/)|[+-]\d\d(:?\d\d)?\b)/;
const COLLECTOR_STAMP = /\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)|^\d{10}\.\d{3}\b/;

/** The time of a log line in the stderr, CSV or JSON format. A time within the message is not the line's own. */
export function logStamp(text: string): string | null {
  const severity = text.search(SEVERITY);
  if (severity < 0 && !/\[\d+(-\d+)?\]/.test(text)) return null;
  const prefix = severity < 0 ? text : text.slice(0, severity);
  return (SERVER_STAMP.exec(prefix) ?? COLLECTOR_STAMP.exec(prefix))?.[0] ?? null;
}

const UNITS: [RegExp, number][] = [
  [/^(s|secs?|seconds?)$/i, 1],
  // A capital M means months to many.
  [/^(m|[Mm]ins?|[Mm]inutes?|MINS?|MINUTES?)$/, 60],
  [/^(h|hrs?|hours?)$/i, 3600],
  [/^(d|days?)$/i, 86_400],
  [/^(w|weeks?)$/i, 604_800],
];

/** The microseconds in `2h`, `1h30m` or `an hour and 5 minutes`; null for other text. */
export function parseSpan(text: string): number | null {
  let seconds = 0;
  const rest = text.replace(/(\d+(?:\.\d+)?|an? ) ?([a-z]+),? ?(?:and )?/giy, (_, count: string, unit: string) => {
    seconds += (/^a/i.test(count) ? 1 : Number(count)) * (UNITS.find(([pattern]) => pattern.test(unit))?.[1] ?? NaN);
    return '';
  });
  return text !== '' && rest === '' && Number.isFinite(seconds) ? Math.round(seconds * 1e6) : null;
}
