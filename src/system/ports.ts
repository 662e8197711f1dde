import { randomInt } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { PgtideError } from '../errors';

// Above the ports that servers commonly take, and those that browsers refuse.
const LOWEST = 10_100;
const HIGHEST = 32_768;
const ATTEMPTS = 200;

const handedOut = new Set<number>();

/** Whether a server could listen on this loopback port now. */
export function isPortFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.once('error', () => resolve(false));
    server.listen({ port, host: '127.0.0.1', exclusive: true }, () => server.close(() => resolve(true)));
  });
}

async function ceiling(): Promise<number> {
  const firstEphemeral = parseInt(await readFile('/proc/sys/net/ipv4/ip_local_port_range', 'latin1').catch(() => ''));
  return firstEphemeral > LOWEST + 1000 ? Math.min(firstEphemeral, HIGHEST) : HIGHEST;
}

/**
 * A loopback port for a server that is yet to start. It is drawn at random from below the range that the kernel gives
 * to outgoing connections, so that none of those takes it meanwhile.
 */
export async function freePort(): Promise<number> {
  const end = await ceiling();
  if (handedOut.size > (end - LOWEST) / 2) handedOut.clear();
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const port = randomInt(LOWEST, end);
    if (handedOut.has(port)) continue;
    handedOut.add(port);
    if (await isPortFree(port)) return port;
  }
  throw new PgtideError(
    'unavailable',
    `Found no free port between ${LOWEST} and ${end} on 127.0.0.1.`,
    'Check that the loopback interface is up, and that this user may listen on it.',
  );
}
