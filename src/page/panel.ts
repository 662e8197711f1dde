import { withoutInPlace } from '../changes/suggest-commands';
import { printable, shellQuote } from '../text/format';
import { type Choice, exactly } from './choice';
import { type ClusterView, linkToChoice } from './cluster-view';
import type { Offer } from './events';
import { html, type Markup } from './html';

export function commandLine({ flags }: ClusterView, words: string[]): string {
  return ['pgtide', ...words, ...flags].map(shellQuote).join(' ');
}

export function showOffer(clusterView: ClusterView, { purpose, ...offer }: Offer): Markup | null {
  const words = clusterView.isRemote ? withoutInPlace(offer.words) : offer.words;
  if (!words) return null;
  return html`<p class="quiet">${purpose}${words === offer.words ? '' : ', as a copy'}:</p>
    <div class="command">
      <code>${commandLine(clusterView, words)}</code><button type="button" class="copy">Copy</button>
    </div>`;
}

function showChoice(clusterView: ClusterView, { title, detail, refusal, notes, offers, nearest }: Choice): Markup {
  const links = nearest
    .map(exactly)
    .map((time, index) => [index > 0 && ' and ', html`<a href="${linkToChoice(clusterView, { time })}">${time}</a>`]);
  return html`<h3>${title}</h3>
    ${detail && html`<p class="quiet">${detail}</p>`} ${refusal && html`<p class="refusal">${refusal}</p>`}
    ${links.length > 0 && html`<p>Nearest within reach: ${links}</p>`}
    ${notes.map((note) => html`<p>${printable(note)}</p>`)} ${offers.map((offer) => showOffer(clusterView, offer))}`;
}

/** What was chosen, with its commands; and a field to type a moment into. */
export function showPanel(clusterView: ClusterView): Markup {
  const { choice, view, status } = clusterView;
  return html`<div class="panel">
    <div class="choice" aria-live="polite">
      ${choice ? showChoice(clusterView, choice) : html`<p class="quiet">Choose a moment or an event to see the command that recovers it.</p>`}
    </div>
    <form>
      <input type="hidden" name="range" value="${view.range}" />
      <input type="hidden" name="cluster" value="${status.cluster}" />
      <input name="time" aria-label="Time in ${status.cluster}" placeholder="14:05, or a log line" autocomplete="off" />
      <button>Show</button>
    </form>
  </div>`;
}
