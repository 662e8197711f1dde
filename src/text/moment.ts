/** Microseconds since 1970 UTC: PostgreSQL's resolution, and exact in a double until the year 2255. */
export type Moment = number;

export function now(): Moment {
  return Date.now() * 1000;
}

/** ISO 8601 in UTC with microseconds: the form of every time in JSON and in the repository. */
export function toIso(moment: Moment): string {
  const ms = Math.floor(moment / 1000);
  return `${new Date(ms).toISOString().slice(0, -1)}${String(moment - ms * 1000).padStart(3, '0')}Z`;
}

/** Reads what `toIso` or `Date.toISOString` wrote. */
export function fromIso(text: string): Moment {
  return Date.parse(text) * 1000 + Number(/\.\d{3}(\d{3})Z$/.exec(text)?.[1] ?? 0);
}

/** In this host's zone, with the offset, in a form that `--time` takes back. */
export function formatMoment(moment: Moment | string, precision: 'second' | 'exact' = 'second'): string {
  const at = typeof moment === 'string' ? fromIso(moment) : moment;
  const offset = -Math.round(new Date(at / 1000).getTimezoneOffset());
  const local = toIso(at + offset * 60e6).replace('T', ' ');
  const two = (value: number): string => String(Math.floor(value)).padStart(2, '0');
  const zone = `${offset < 0 ? '-' : '+'}${two(Math.abs(offset) / 60)}:${two(Math.abs(offset) % 60)}`;
  return local.slice(0, precision === 'exact' ? 26 : 19) + zone;
}
