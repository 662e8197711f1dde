// A bucket that is 30 ms away, over TLS, which pgBackRest insists on.
import { once } from 'node:events';
import { Agent, request as forward } from 'node:http';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { pipeline } from 'node:stream';
import { startS3 } from '../test/support/s3';
import { makeAuthority } from '../test/support/tls';

export const DELAY_MS = 30;

export interface Bucket {
  /** Its objects, as files. */
  folder: string;
  flags: string[];
  peerSettings: string[];
  stop: () => Promise<void>;
}

export async function startBucket(): Promise<Bucket> {
  const s3 = await startS3();
  const { caFile, server: certificate } = makeAuthority(s3.root);
  const agent = new Agent({ keepAlive: true });
  const front = createServer({ ...certificate, keepAliveTimeout: 60_000 }, (request, response) =>
    setTimeout(() => {
      const { method, url: path, headers } = request;
      const onward = forward(s3.endpoint, { agent, method, path, headers }, (answer) =>
        pipeline(answer, response.writeHead(answer.statusCode!, answer.headers), () => undefined),
      );
      pipeline(request, onward, (error) => error && response.destroy());
    }, DELAY_MS),
  );
  await once(front.listen(0, '127.0.0.1'), 'listening');
  const { port } = front.address() as AddressInfo;
  const peers = {
    type: 's3',
    path: '/peer',
    's3-bucket': s3.bucket,
    's3-endpoint': '127.0.0.1',
    's3-region': 'us-east-1',
    's3-uri-style': 'path',
    's3-key': s3.keys.accessKeyId,
    's3-key-secret': s3.keys.secretAccessKey,
    'storage-port': port,
    'storage-ca-file': caFile,
  };
  return {
    folder: s3.folder,
    flags: [...s3.flags('pgtide', `https://127.0.0.1:${port}`), '--s3-ca-file', caFile],
    peerSettings: Object.entries(peers).map(([key, value]) => `repo1-${key}=${value}`),
    stop() {
      front.close().closeAllConnections();
      agent.destroy();
      return s3.stop();
    },
  };
}
