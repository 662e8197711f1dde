import { likeliestIncident } from '../changes/incidents';
import { formatDuration, plural, printable } from '../text/format';
import { formatMoment, fromIso, type Moment } from '../text/moment';
import { type ClusterView, isChosen, linkToChoice } from './cluster-view';
import { changeId, type Event } from './events';
import { type Content, html, type Markup } from './html';
import { commandLine } from './panel';
import { icon } from './shapes';
import type { PageData, RunInfo } from './types';
import { localTime } from './view';

const SHOWN = 4;
const MOST = 100;

function when(at: Moment): Markup {
  return html`<time title="${formatMoment(at)}">${localTime(at).toFormat('LLL d, HH:mm:ss')}</time>`;
}

function eventRow(clusterView: ClusterView, event: Event): Markup {
  const { id, shape, title, detail, at } = event;
  return html`<li>
    <a href="${linkToChoice(clusterView, { event: id })}" aria-current="${String(isChosen(clusterView, event))}">
      ${icon(shape)}<span>${title}<small>${when(at)} · ${detail}</small></span>
    </a>
  </li>`;
}

/** Newest first. `notable` is among the first few, however many came after it. */
function eventList(clusterView: ClusterView, events: Event[], notable?: string): Content {
  const newest = events.toReversed();
  const old = newest.slice(SHOWN).find(({ id }) => id === notable);
  const first = old ? [...newest.slice(0, SHOWN - 1), old] : newest.slice(0, SHOWN);
  const rest = newest.filter((event) => !first.includes(event));
  const rows = (some: Event[]): Markup =>
    html`<ul class="events">
      ${some.map((event) => eventRow(clusterView, event))}
    </ul>`;
  const cut = rest.length > MOST && html`<p class="quiet">And ${plural(rest.length - MOST, 'older one')}.</p>`;
  return [
    rows(first),
    rest.length > 0 &&
      html`<details>
        <summary>${rest.length.toLocaleString('en-US')} more</summary>
        ${rows(rest.slice(0, MOST))}${cut}
      </details>`,
  ];
}

function changeList(clusterView: ClusterView): Content {
  const { log, changes, from, view } = clusterView;
  if (log.error) return html`<p class="refusal">The WAL could not be searched. ${log.error}</p>`;
  if (!log.value) return html`<p class="quiet">Searching the WAL…</p>`;
  const { since, until, incomplete } = log.value;
  const likeliest = likeliestIncident(log.value.changes.filter(({ time }) => fromIso(time) >= from));
  const isPart = fromIso(since) > from;
  const more = commandLine(clusterView, ['changes', '--since', localTime(from).toFormat('yyyy-MM-dd')]);
  return [
    changes.length > 0
      ? eventList(clusterView, changes, likeliest ? changeId(likeliest.worst) : undefined)
      : html`<p class="quiet">None was found${!isPart && ` in the last ${view.range}`}.</p>`,
    html`<p class="footnote">
      Searched ${isPart && html`from ${when(fromIso(since))} `}until ${when(fromIso(until))}.
      ${incomplete.map((note) => `${printable(note)} `)}
      ${isPart && (log.pending ? 'The search goes on…' : html`For earlier ones: <code>${more}</code>`)}
    </p>`,
  ];
}

export function showLists(clusterView: ClusterView): Markup {
  const { events, view } = clusterView;
  return html`<div class="lists">
    <div class="changes">
      <h3>Destructive changes</h3>
      ${changeList(clusterView)}
    </div>
    <div>
      <h3>Backups, marks and drills</h3>
      ${events.length > 0 ? eventList(clusterView, events) : html`<p class="quiet">None in the last ${view.range}.</p>`}
    </div>
  </div>`;
}

function runRow({ what, state, startedAt, endedAt, url, doing }: RunInfo, now: string): Markup {
  const tone = { running: 'busy', completed: 'good', cancelled: 'idle' }[state] ?? 'bad';
  const took = formatDuration(Math.max(Date.parse(endedAt ?? now) - Date.parse(startedAt), 0));
  return html`<li>
    <span class="state ${tone}">${state}</span>
    <span class="what"
      >${url ? html`<a href="${url}" target="_blank">${printable(what)}</a>` : printable(what)}${doing && html`<small>${printable(doing)}</small>`}</span
    >
    <span class="quiet">${took}</span>${when(fromIso(startedAt))}
  </li>`;
}

export function showRuns({ runs: { value, error }, now }: PageData): Markup {
  const absent = error ? 'They cannot be listed without Temporal.' : 'Asking Temporal…';
  return html`<section id="runs">
    <h2>Runs</h2>
    ${
      value?.length
        ? html`<ul class="runs">
            ${value.map((run) => runRow(run, now))}
          </ul>`
        : html`<p class="quiet">${value ? 'Nothing has run lately.' : absent}</p>`
    }
  </section>`;
}
