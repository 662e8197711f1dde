import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import type { Status } from '../../src/monitor/status';
import type { Notice } from '../../src/notify';
import type { Site } from '../support/pgtide';

export interface Receiver {
  url: string;
  beats: number;
  notices: Notice[];
  /** Webhooks are answered with 503. */
  failing: boolean;
  stop: () => Promise<unknown>;
}

/** Takes heartbeats and webhooks, on loopback. */
export async function startReceiver(): Promise<Receiver> {
  const server = createServer(async (request, response) => {
    if (request.method === 'GET') receiver.beats++;
    else if (receiver.failing) response.statusCode = 503;
    else
      await json(request).then(
        (notice) => receiver.notices.push(notice as Notice),
        () => undefined,
      );
    response.end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const receiver: Receiver = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    beats: 0,
    notices: [],
    failing: false,
    stop: () => new Promise((resolve) => server.close(resolve).closeAllConnections()),
  };
  return receiver;
}

/** `pgtide status`, with its exit code and the kinds of its findings. */
export async function statusOf(site: Site, ...args: string[]) {
  const { code, stdout } = await site.run('--json', 'status', ...args);
  const status: Status = JSON.parse(stdout);
  return { ...status, code, kinds: status.findings.map(({ kind }) => kind) };
}
