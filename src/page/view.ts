import { DateTime, type DateTimeUnit, type DurationLike } from 'luxon';
import type { Moment } from '../text/moment';

interface Range {
  length: Moment;
  /** Ticks lie on every `step` from the start of an `anchor`. */
  anchor: DateTimeUnit;
  step: DurationLike;
  format: string;
}

const HOUR = 3600e6;

export const RANGES = {
  hour: { length: HOUR, anchor: 'hour', step: { minutes: 10 }, format: 'HH:mm' },
  day: { length: 24 * HOUR, anchor: 'day', step: { hours: 3 }, format: 'HH:mm' },
  week: { length: 7 * 24 * HOUR, anchor: 'day', step: { days: 1 }, format: 'ccc d' },
  month: { length: 31 * 24 * HOUR, anchor: 'week', step: { weeks: 1 }, format: 'LLL d' },
  year: { length: 366 * 24 * HOUR, anchor: 'month', step: { months: 1 }, format: 'LLL' },
} satisfies Record<string, Range>;

export type RangeName = keyof typeof RANGES;

/** What a visitor looks at. It is all in the address, so a link shows the same to someone else. */
export interface View {
  range: RangeName;
  /** The cluster in which a time or an event is chosen. */
  cluster?: string;
  time?: string;
  event?: string;
}

/** Null for a range that does not exist. */
export function readView(query: URLSearchParams): View | null {
  const get = (name: string): string | undefined => query.get(name)?.trim().slice(0, 2000) || undefined;
  const range = get('range') ?? 'day';
  if (!Object.hasOwn(RANGES, range)) return null;
  return { range: range as RangeName, cluster: get('cluster'), time: get('time'), event: get('event') };
}

export function linkTo(view: View): string {
  const given = Object.entries(view).filter((entry): entry is [string, string] => entry[1] !== undefined);
  return `?${new URLSearchParams(given).toString()}`;
}

/** Like every time on the page, in this host's zone. */
export function localTime(moment: Moment): DateTime {
  return DateTime.fromMillis(Math.floor(moment / 1000), { locale: 'en-US' });
}

export function ticksOf(range: RangeName, end: Moment): { at: Moment; label: string }[] {
  const { length, anchor, step, format } = RANGES[range];
  const ticks = [];
  for (let tick = localTime(end - length).startOf(anchor); tick.toMillis() * 1000 <= end; tick = tick.plus(step)) {
    const at = tick.toMillis() * 1000;
    const turn = range === 'year' ? tick.month === 1 && 'yyyy' : range === 'day' && tick.hour === 0 && 'ccc d';
    if (at >= end - length) ticks.push({ at, label: tick.toFormat(turn || format) });
  }
  return ticks;
}
