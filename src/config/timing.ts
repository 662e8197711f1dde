import type { Section } from './section';
import type { Timing, When } from './types';
import { DAY, HOUR, isOff, MINUTE, parseRhythm, when } from './values';

export function readTiming(section: Section, fallback: When): Timing {
  const value = section.raw('at');
  if (value === undefined) return { times: [fallback] };
  if (isOff(value)) return null;
  if (Array.isArray(value)) {
    if (value.length === 0) section.complain('at', 'is an empty list. Write off to switch it off.');
    const item = { ...when, expected: 'a time such as "02:00" or "Sunday 04:00". An interval cannot stand in a list' };
    return { times: section.list('at', item) };
  }
  const parse = (text: string): Timing | undefined => {
    const every = parseRhythm(text);
    // A list may be typed without its brackets.
    const times = text.split(/(?<=:\d\d) *, */).map(when.parse);
    return every ? { every } : times.every((time) => time !== undefined) ? { times } : undefined;
  };
  return section.get('at', { expected: when.expected, parse }) ?? null;
}

/** The pauses between one run and the next, through a week. Switched off counts as daily. */
export function pausesOf(timing: Timing): number[] {
  if (timing === null) return [DAY];
  if ('every' in timing) return [timing.every];
  const inWeek = timing.times.flatMap(({ weekday, hour, minute }) =>
    (weekday === undefined ? [0, 1, 2, 3, 4, 5, 6] : [weekday]).map((day) => day * DAY + hour * HOUR + minute * MINUTE),
  );
  const moments = [...new Set(inWeek)].sort((a, b) => a - b);
  return moments.map((moment, index) => (moments[index + 1] ?? moments[0]! + 7 * DAY) - moment);
}
