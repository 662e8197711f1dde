import { once } from 'node:events';
import { Agent, createServer, type IncomingMessage, request as forward } from 'node:http';
import { type AddressInfo, connect, createServer as createTcpServer, type Socket } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';

/**
 * - cut-request: the store never sees it
 * - lose-answer: the store acts on it, and the client hears nothing
 * - cut-answer: the client gets half of the body
 * - hang: no answer, and the connection stays open
 * - an object: the proxy's own answer; `code` makes it an S3 error
 */
export type Fault =
  | 'cut-request'
  | 'lose-answer'
  | 'cut-answer'
  | 'hang'
  | { status: number; code?: string; body?: string; headers?: Record<string, string> };

export type Faults = (request: IncomingMessage) => Fault | undefined | false;

export interface Logged {
  method: string;
  url: string;
  status: number;
  /** The size of its body. */
  sent: number;
  began: number;
  ended: number;
}

/** The most requests of which each began only after the one before had ended. */
export function longestSeries(log: Logged[]): Logged[] {
  const series: Logged[] = [];
  for (const one of log.toSorted((a, b) => a.ended - b.ended))
    if (one.began >= (series.at(-1)?.ended ?? 0)) series.push(one);
  return series;
}

export interface TestProxy {
  endpoint: string;
  /** Decides each request's fate. It may be replaced at any time. */
  faults: Faults;
  /** Changes the text of each listing. */
  rewrite?: (body: string) => string;
  /** How many faults there have been. */
  injected: number;
  /** Every request that has ended. The test may empty it. */
  log: Logged[];
  /**
   * Holds requests until none has come for `quietMs`, and then lets them all through. So a slow machine does not make
   * a series of what is sent side by side. Gives a function that ends this, and counts the rounds.
   */
  inRounds(quietMs: number): () => number;
  stop(): Promise<void>;
}

export const SLOW_DOWN: Fault = { status: 503, code: 'SlowDown' };

/** Spoils every `period`th request, in each way in turn, but never one address three times running. */
export function badWeather(period = 4): Faults {
  const kinds: Fault[] = [SLOW_DOWN, 'cut-request', 'lose-answer', 'cut-answer'];
  const streaks = new Map<string, number>();
  let count = 0;
  return ({ method, url }) => {
    const streak = streaks.get(`${method} ${url}`) ?? 0;
    const spoil = ++count % period === 0 && streak < 2;
    streaks.set(`${method} ${url}`, spoil ? streak + 1 : 0);
    return spoil && kinds[(count / period) % kinds.length];
  };
}

/** An HTTP proxy on loopback in front of `target`. It leaves the Host header alone, so signatures hold. */
export async function startProxy(
  target: string,
  options: { latencyMs?: number; faults?: Faults } = {},
): Promise<TestProxy> {
  const agent = new Agent({ keepAlive: true });
  let hold: (() => Promise<void>) | undefined;
  const server = createServer(async (request, response) => {
    const fault = proxy.faults(request);
    if (fault) proxy.injected++;
    const { method, url, headers } = request;
    const seen = { method, url, sent: Number(headers['content-length'] ?? 0), began: performance.now() };
    response.on('close', () => proxy.log.push({ ...seen, status: response.statusCode, ended: performance.now() }));
    try {
      if (options.latencyMs) await delay(options.latencyMs);
      await hold?.();
      if (fault === 'hang') return;
      if (fault === 'cut-request') return void response.destroy();
      const sent = await buffer(request);
      if (typeof fault === 'object') {
        const error = fault.code && `<Error><Code>${fault.code}</Code><Message>Injected.</Message></Error>`;
        return void response.writeHead(fault.status, fault.headers).end(error ?? fault.body);
      }
      const onward = forward(target, { agent, method: request.method, path: request.url, headers: request.headers });
      onward.on('error', () => response.destroy());
      const [answer] = await once(onward.end(sent), 'response');
      let body = await buffer(answer);
      if (proxy.rewrite && /list-type|[?&]versions/.test(request.url)) {
        body = Buffer.from(proxy.rewrite(body.toString()));
        answer.headers['content-length'] = String(body.length);
      }
      if (fault === 'lose-answer') return void response.destroy();
      response.writeHead(answer.statusCode, answer.headers);
      if (fault === 'cut-answer' && body.length === 0) response.destroy();
      else if (fault === 'cut-answer') response.write(body.subarray(0, body.length >> 1), () => response.destroy());
      else response.end(body);
    } catch {
      response.destroy();
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const proxy: TestProxy = {
    endpoint: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    faults: options.faults ?? (() => undefined),
    injected: 0,
    log: [],
    inRounds(quietMs) {
      const waiting: (() => void)[] = [];
      let [rounds, timer] = [0, undefined];
      const release = () => {
        rounds++;
        for (const go of waiting.splice(0)) go();
      };
      hold = () => {
        clearTimeout(timer);
        timer = setTimeout(release, quietMs);
        return new Promise((resolve) => waiting.push(resolve));
      };
      return () => {
        hold = undefined;
        return rounds;
      };
    },
    async stop() {
      const closed = once(server.close(), 'close');
      server.closeAllConnections();
      agent.destroy();
      await closed;
    },
  };
  return proxy;
}

/** A TCP proxy on loopback. `cutAfter` says how many of the server's packets each connection carries before it is cut. */
export async function startTcpProxy(target: string, cutAfter: (connection: number) => number = () => Infinity) {
  const sockets = new Set<Socket>();
  let connections = 0;
  const server = createTcpServer({ noDelay: true }, (near) => {
    const far = connect({ port: Number(new URL(target).port), host: '127.0.0.1', noDelay: true });
    const cut = () => [near, far].forEach((socket) => sockets.delete(socket) && socket.destroy());
    for (const socket of [near, far]) sockets.add(socket.on('error', cut).on('close', cut));
    let left = cutAfter(connections++);
    near.pipe(far);
    far.on('data', (bytes) => {
      if (proxy.isSilent) return;
      if (left-- > 0) return void near.write(bytes);
      proxy.injected++;
      cut();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const proxy = {
    endpoint: `sftp://127.0.0.1:${(server.address() as AddressInfo).port}`,
    injected: 0,
    /** Nothing of the server's gets through. */
    isSilent: false,
    stop() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
  return proxy;
}
