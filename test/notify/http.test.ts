import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { explain } from '../../src/errors';
import { deliver, pingHeartbeat, sendWebhook } from '../../src/notify';

const notice = { kind: 'k', severity: 'problem', cluster: 'c', host: 'h', subject: 'S', body: '<!channel>' } as const;
const requests: { method?: string; url?: string; authorization?: string; body: string }[] = [];
const server = createServer(async (request, response) => {
  const { method, url = '', headers } = request;
  requests.push({ method, url, authorization: headers.authorization, body: await text(request) });
  if (url.startsWith('/drop')) request.socket.destroy();
  else response.writeHead(Number(url.slice(1, 4)), { location: '/200' }).end(url);
});
const at = (path: string, login = '') => ({
  url: `http://${login}127.0.0.1:${(server.address() as AddressInfo).port}/${path}`,
});
beforeAll(() => once(server.listen(0, '127.0.0.1'), 'listening'));
afterAll(() => server.close().closeAllConnections());

test('a webhook gets the notice as JSON, with the log-in of its URL', async () => {
  await deliver({ webhook: at('204', 'me:p%40ss@') }, 'webhook', { ...notice, data: { bytes: 1 } });
  const { body, ...request } = requests.at(-1)!;
  expect(request).toEqual({ method: 'POST', url: '/204', authorization: `Basic ${btoa('me:p@ss')}` });
  expect(JSON.parse(body)).toMatchObject({ ...notice, data: { bytes: 1 }, text: 'S\n&lt;!channel&gt;' });
});

test('a heartbeat is a GET', async () => {
  await pingHeartbeat(at('200?ping'));
  expect(requests.at(-1)).toMatchObject({ method: 'GET', url: '/200?ping' });
});

test.each([
  ['302', 'failed'],
  ['404', 'failed'],
  ['429', 'unavailable'],
  ['503', 'unavailable'],
  ['drop', 'unavailable'],
])('the answer %s is the error %s, which does not show the URL', async (answer, code) => {
  const error = await sendWebhook(at(`${answer}/hunter2`), notice).catch((thrown) => thrown);
  expect(error).toMatchObject({ code });
  expect(explain(error)).not.toMatch(/hunter2|127/);
});

test('a malformed URL is not shown either', async () => {
  expect(await pingHeartbeat({ url: 'hunter2' }).catch(explain)).toMatch(/^heartbeat.url is not a URL(?!.*hunter2)/s);
});
