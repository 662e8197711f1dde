import { StorageOutage } from '../errors';
import type { Outcome, Upload } from './driver';

/** Some stores want every piece but the last to be of one size, and Google wants a multiple of 256 KiB. */
export const PIECE_SIZE = 8 * 2 ** 20;

/** The store will never complete this upload. Only a new one can succeed. */
export class UploadSpoilt extends StorageOutage {
  constructor(object: string, why: string) {
    super(`The upload of ${object} must begin again: ${why}.`, 'Try again.');
  }
}

export interface UploadTarget {
  /** Stores an object that fits into one piece. */
  put: (data: Buffer) => Promise<Outcome>;
  begin: () => Promise<Upload>;
  /** Asked before an upload is completed. */
  isTaken: () => Promise<boolean>;
}

/** Copies chunks into pieces, taking buffers from `spare` while it has any. */
async function* inPieces(
  chunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
  spare: Buffer[],
): AsyncGenerator<{ piece: Buffer; isLast: boolean }, void> {
  let piece: Buffer = Buffer.allocUnsafeSlow(PIECE_SIZE);
  let filled = 0;
  for await (const chunk of chunks) {
    for (let taken = 0; taken < chunk.length;) {
      if (filled === PIECE_SIZE) {
        yield { piece, isLast: false };
        piece = spare.pop() ?? Buffer.allocUnsafeSlow(PIECE_SIZE);
        filled = 0;
      }
      const some = chunk.subarray(taken, taken + PIECE_SIZE - filled);
      piece.set(some, filled);
      filled += some.length;
      taken += some.length;
    }
  }
  yield { piece: piece.subarray(0, filled), isLast: true };
}

/** Stores a stream from memory. It reads no further ahead than the upload has lanes. */
export async function uploadStream(
  chunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
  { put, begin, isTaken }: UploadTarget,
): Promise<Outcome> {
  const spare: Buffer[] = [];
  const sending: Promise<Buffer>[] = [];
  let upload: Upload | undefined;
  let outcome: Outcome = 'exists';
  let number = 0;
  try {
    for await (const { piece, isLast } of inPieces(chunks, spare)) {
      if (isLast && !upload) return await put(piece);
      upload ??= await begin();
      if (sending.length >= upload.lanes) spare.push(await sending.shift()!);
      if (!isLast) {
        const sent = upload.send(number++, piece).then(() => piece);
        // Its failure is met when its turn comes.
        sent.catch(() => undefined);
        sending.push(sent);
      } else if (!(await isTaken())) {
        const earlier = Promise.all(sending);
        earlier.catch(() => undefined);
        outcome = await upload.complete(number, piece, earlier);
      }
    }
    return outcome;
  } finally {
    // A piece that lands after the abort would be kept. What cannot be aborted now is left to `sweep`.
    await Promise.allSettled(sending);
    if (outcome !== 'created') await upload?.abort().catch(() => undefined);
  }
}
