import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { type AddressInfo, connect, type Socket } from 'node:net';
import { pipeline } from 'node:stream';
import { createServer as createTlsServer, type TlsOptions } from 'node:tls';

async function listen(server) {
  const sockets = new Set<Socket>();
  server.on('connection', (socket) => sockets.add(socket));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const stop = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  return { port: (server.address() as AddressInfo).port, stop };
}

/** TLS in front of a plain loopback server. */
export async function startTlsFront(target: string, options: TlsOptions) {
  const server = createTlsServer(options, (near) =>
    pipeline(near, connect(Number(new URL(target).port), '127.0.0.1'), near, () => undefined),
  );
  const { port, stop } = await listen(server);
  return { endpoint: `https://127.0.0.1:${port}`, stop };
}

/** A forward proxy that wants the log-in `user:p@ss`. Whatever host is asked for, it goes to that port on loopback. */
export async function startForwardProxy() {
  const asked: string[] = [];
  const admits = ({ headers, method, url }) => {
    asked.push(`${method} ${url}`);
    return headers['proxy-authorization'] === `Basic ${btoa('user:p@ss')}`;
  };
  const server = createServer((incoming, response) => {
    if (!admits(incoming)) return void response.writeHead(407).end();
    const { port, pathname, search } = new URL(incoming.url);
    const { method, headers } = incoming;
    const onward = request({ host: '127.0.0.1', port, path: pathname + search, method, headers }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    );
    pipeline(incoming, onward, (error) => error && response.destroy());
  });
  server.on('connect', (incoming, near) => {
    if (!admits(incoming))
      return void near.end('HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n');
    near.write('HTTP/1.1 200 OK\r\n\r\n');
    pipeline(near, connect(Number(incoming.url.split(':').at(-1)), '127.0.0.1'), near, () => undefined);
  });
  const { port, stop } = await listen(server);
  return { url: `http://user:p%40ss@127.0.0.1:${port}`, asked, stop };
}
