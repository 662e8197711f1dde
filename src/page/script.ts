/**
 * Runs in the browser. The server decides everything: this turns clicks and keys into addresses, fetches the page for
 * them and patches it in, which keeps the focus and any selected text. Links and the form work without it.
 */
export const SCRIPT = `
let link = document.body.dataset.link, request, timer;

function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.isEqualNode(fresh)) return;
  if (old.nodeType !== Node.ELEMENT_NODE) return void (old.nodeValue = fresh.nodeValue);
  for (const { name } of [...old.attributes]) if (name !== 'open' && !fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  freshes.forEach((child, index) => (olds[index] ? patch(olds[index], child) : old.append(child)));
  for (const child of olds.slice(freshes.length)) child.remove();
}

function refreshLater() {
  timer = setTimeout(() => document.hidden || show(link), document.body.dataset.pending === 'true' ? 1000 : 10000);
}

async function show(next) {
  link = next;
  clearTimeout(timer);
  request?.abort();
  const mine = (request = new AbortController());
  timer = setTimeout(() => mine.abort(), 15000);
  try {
    const response = await fetch(location.origin + location.pathname + link, { signal: mine.signal });
    if (!response.ok) throw new Error(response.statusText);
    const page = new DOMParser().parseFromString(await response.text(), 'text/html');
    document.title = page.title;
    patch(document.body, page.body);
    link = document.body.dataset.link;
    if (link !== location.search) history.replaceState(null, '', link);
  } catch {
    if (request === mine) document.getElementById('lost').hidden = false;
  }
  if (request !== mine) return;
  clearTimeout(timer);
  refreshLater();
}

const bounds = (chart) => ['min', 'max', 'now'].map((name) => Number(chart.getAttribute('aria-value' + name)));

function pick(chart, seconds) {
  const [min, max] = bounds(chart);
  const at = Math.round(Math.min(Math.max(seconds, min), max));
  chart.setAttribute('aria-valuenow', at);
  show(chart.dataset.link + '&time=%40' + at);
}

async function copy(button) {
  const code = button.previousElementSibling;
  getSelection().selectAllChildren(code);
  if (!navigator.clipboard) return;
  await navigator.clipboard.writeText(code.textContent);
  button.textContent = 'Copied';
}

addEventListener('click', async (event) => {
  const [anchor, chart, button] = ['a[href^="?"]', '.chart', '.copy'].map((what) => event.target.closest(what));
  if (event.ctrlKey || event.metaKey || event.shiftKey) return;
  if (button) return copy(button);
  if (anchor) {
    event.preventDefault();
    const panel = anchor.closest('.lists')?.previousElementSibling;
    await show(anchor.getAttribute('href'));
    panel?.scrollIntoView({ block: 'nearest' });
  } else if (chart) {
    const [min, max] = bounds(chart);
    const { left, width } = chart.firstElementChild.getBoundingClientRect();
    pick(chart, min + ((event.clientX - left) / width) * (max - min));
  }
});

addEventListener('keydown', (event) => {
  if (!event.target.matches('.chart') || event.altKey || event.ctrlKey || event.metaKey) return;
  const [min, max, at] = bounds(event.target);
  const step = event.shiftKey ? 1 : (max - min) / 120;
  const steps = { ArrowLeft: -1, ArrowRight: 1, PageDown: -10, PageUp: 10, Home: -Infinity, End: Infinity }[event.key];
  if (!steps) return;
  event.preventDefault();
  pick(event.target, at + steps * step);
});

addEventListener('submit', (event) => {
  event.preventDefault();
  show('?' + new URLSearchParams(new FormData(event.target)));
});

document.addEventListener('visibilitychange', () => document.hidden || show(link));
refreshLater();
`;
