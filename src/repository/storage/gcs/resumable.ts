import { createHash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { PgtideError } from '../../../errors';
import type { Upload } from '../network/driver';
import { PIECE_SIZE, UploadSpoilt } from '../network/upload';
import { type Bucket, type GcsObject, IF_ABSENT, ifTaken } from './bucket';
import { isRefusal, jsonOf } from './client';

/** The session's own parameters; null if the key is taken. Its host is left out, so that no token goes elsewhere. */
function openSession(bucket: Bucket, key: string, storageClass?: string): Promise<Record<string, string> | null> {
  return bucket.ask('write', key, async (send) => {
    const answer = await send({
      method: 'POST',
      path: `/upload${bucket.objects}`,
      query: { uploadType: 'resumable', ...IF_ABSENT },
      headers: { 'content-type': 'application/json' },
      body: [Buffer.from(JSON.stringify({ name: bucket.nameOf(key), storageClass }))],
    }).catch(ifTaken);
    if (typeof answer === 'string') return null;
    await text(answer);
    if (!answer.headers.location) throw new Error('the store opened no session');
    return Object.fromEntries(new URL(answer.headers.location).searchParams);
  });
}

/** Pieces go in order. Google ignores bytes that it has already, and discards an unfinished upload after a week. */
export async function beginUpload(bucket: Bucket, key: string, storageClass?: string): Promise<Upload> {
  const query = await openSession(bucket, key, storageClass);
  const nothing = (): Promise<void> => Promise.resolve();
  if (!query) return { lanes: 1, send: nothing, complete: () => Promise.resolve('exists'), abort: nothing };
  const session = { path: `/upload${bucket.objects}`, query };
  const hash = createHash('md5');

  /** With `md5`, this is the last piece. */
  const sendPiece = <T>(
    number: number,
    piece: Buffer,
    md5: string | null,
    read: (answer: IncomingMessage) => Promise<T>,
  ): Promise<T | 'exists'> => {
    const [start, end] = [number * PIECE_SIZE, number * PIECE_SIZE + piece.length];
    const headers = {
      'content-range': `bytes ${start}-${end - 1}/${md5 ? end : '*'}`,
      ...(md5 && { 'x-goog-hash': `md5=${md5}` }),
    };
    return bucket.ask('write', key, (send) =>
      send({ ...session, method: 'PUT', headers, body: [piece] }).then(read, (error: unknown) => {
        if (isRefusal(error, 400, 404, 410)) throw new UploadSpoilt(`${bucket.place}/${key}`, `HTTP ${error.status}`);
        return ifTaken(error) as 'exists';
      }),
    );
  };

  return {
    lanes: 1,
    async send(number, piece) {
      hash.update(piece);
      await sendPiece(number, piece, null, async (answer) => {
        await text(answer);
        const kept = Number(/-(\d+)$/.exec(answer.headers.range ?? '')?.[1]) + 1;
        if (kept !== (number + 1) * PIECE_SIZE) throw new Error('the store kept only some of a piece');
      });
    },
    async complete(number, piece, earlier) {
      await earlier;
      const md5 = hash.update(piece).digest('base64');
      const stored = await sendPiece(number, piece, md5, (answer) => jsonOf<GcsObject>(answer, 'object'));
      if (stored === 'exists') return stored;
      // An object under a customer's own key shows no hash.
      if ((stored.md5Hash ?? md5) === md5) return 'created';
      const message = `${bucket.place}/${key} was stored with other content than was sent.`;
      throw new PgtideError('damaged', message, 'Remove it, and check the store.');
    },
    // Success has the status 499.
    abort: () =>
      bucket.ask('abort the upload of', key, (send) =>
        send({ ...session, method: 'DELETE' })
          .then(text)
          .then(nothing, nothing),
      ),
  };
}
