import { explain } from '../errors';
import type { Status } from '../monitor/serve-health';
import { formatMoment, fromIso, type Moment } from '../text/moment';
import { parseTime } from '../text/parse-time';
import { BY_REWIND, type Event, type Offer } from './events';
import type { View } from './view';

/** What the page says of a chosen moment or event. */
export interface Choice {
  /** Null if it was not understood. */
  at: Moment | null;
  title: string;
  detail: string;
  /** Why there is no command. */
  refusal: string | null;
  notes: string[];
  offers: Offer[];
  /** The recoverable moments on either side of one that is not. */
  nearest: Moment[];
}

type Reach = Pick<Choice, 'refusal' | 'notes' | 'nearest'>;

const UNARCHIVED =
  "This is later than the last WAL in the repository. It needs the WAL that is still in the server's data " +
  'directory; the command checks for that before it changes anything.';

/** As `--time` takes it, with microseconds only where there are any. */
export function exactly(moment: Moment): string {
  return formatMoment(moment, moment % 1e6 === 0 ? 'second' : 'exact');
}

function reachOf({ spans, gaps, liveTimeline, recoverableUntil }: Status, at: Moment, now: Moment): Reach {
  const span = spans.find(({ from, to }) => fromIso(from) <= at && at <= fromIso(to));
  if (span) {
    const notes = span.timeline === liveTimeline ? [] : [`Timeline ${span.timeline} was live then.`];
    return { refusal: null, notes, nearest: [] };
  }
  const before = spans.map(({ to }) => fromIso(to)).findLast((to) => to < at);
  const after = spans.map(({ from }) => fromIso(from)).find((from) => from > at);
  const gap = gaps.find(
    ({ open, from, to }) => fromIso(from) < at && (to === null ? open || before === fromIso(from) : at < fromIso(to)),
  );
  if (!gap && at <= now && after === undefined && recoverableUntil !== null) {
    return { refusal: null, notes: [UNARCHIVED], nearest: [] };
  }
  const why =
    at > now
      ? 'it is still to come'
      : gap
        ? `WAL is missing from the archive, from ${gap.firstMissing} on`
        : before === undefined
          ? 'no backup ended before it'
          : 'the repository does not hold the WAL of that time';
  const nearest = [before, after].filter((moment) => moment !== undefined);
  return { refusal: `This moment cannot be recovered: ${why}.`, notes: [], nearest };
}

function notUnderstood(title: string, refusal: string): Choice {
  return { at: null, title, detail: '', refusal, notes: [], offers: [], nearest: [] };
}

function chooseTime(text: string, status: Status, now: Moment): Choice {
  let at: Moment;
  try {
    at = parseTime(text, { now });
  } catch (error) {
    return notUnderstood('That time was not understood', explain(error));
  }
  const reach = reachOf(status, at, now);
  const offer = { purpose: 'Recover the whole cluster to this moment', words: ['restore', '--time', exactly(at)] };
  return {
    at,
    title: exactly(at),
    detail: '',
    ...reach,
    offers: reach.refusal ? [] : [offer, { purpose: BY_REWIND, words: [...offer.words, '--rewind'] }],
  };
}

function chooseEvent(event: Event | undefined, status: Status, now: Moment): Choice {
  if (!event) return notUnderstood('Not found', 'That event is not among those that this page has now.');
  const { at, title, notes, offers, shape } = event;
  const choice = { at, title, detail: `${exactly(at)}, ${event.detail}`, refusal: null, notes, offers, nearest: [] };
  // A backup holds all the WAL that it needs itself.
  if (offers.length === 0 || shape === 'full' || shape === 'incremental') return choice;
  const reach = reachOf(status, at, now);
  return { ...choice, ...reach, notes: [...notes, ...reach.notes], offers: reach.refusal ? [] : offers };
}

export function choose(view: View, status: Status, events: Event[], now: Moment): Choice | null {
  if (view.cluster !== status.cluster) return null;
  if (view.time !== undefined) return chooseTime(view.time, status, now);
  if (view.event === undefined) return null;
  const event = events.find(({ id }) => id === view.event);
  return chooseEvent(event, status, now);
}
