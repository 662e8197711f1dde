import { asBuffer, discard, type Task } from '../../system/pool';
import { printable } from '../../text/format';
import { MAX_FRAME, openFrame } from '../backup-format/frames';
import { HASH, hashPages, pageCount } from '../backup-format/pages';
import type { RepositoryKey } from '../cipher';
import { damaged } from '../damaged';

/** `length` bytes from `offset` of an unpacked frame, which belong at `position` of a file. */
export interface Piece {
  path: string;
  position: number;
  offset: number;
  length: number;
}

/** Frames that one ranged read fetched, and what is wanted from each. */
export interface Fetched {
  key: RepositoryKey;
  object: string;
  secret: Uint8Array;
  bytes: Uint8Array;
  frames: { number: number; start: number; length: number; checksum: bigint; pieces: Piece[] }[];
  /** Those of every piece's pages, in order. */
  hashes: Uint8Array;
}

const actual = Buffer.allocUnsafeSlow((pageCount(MAX_FRAME) + 1) * HASH);

/** Gives each piece to `take` once its pages match their hashes. The bytes are valid only during that call. */
export function unpack(fetched: Fetched, take: (piece: Piece, data: Buffer) => void): void {
  const { key, object, secret } = fetched;
  let hashesAt = 0;
  for (const { number, start, length, checksum, pieces } of fetched.frames) {
    const stored = asBuffer(fetched.bytes).subarray(start, start + length);
    // A frame of which nothing is wanted is being verified, and so is unpacked whole.
    const wanted = pieces.reduce((end, piece) => Math.max(end, piece.offset + piece.length), 0) || undefined;
    const plain = openFrame(key, { object, index: number }, stored, checksum, wanted);
    for (const piece of pieces) {
      const data = plain.subarray(piece.offset, piece.offset + piece.length);
      const expected = fetched.hashes.subarray(hashesAt, (hashesAt += pageCount(piece.length) * HASH));
      hashPages(data, secret, actual);
      if (data.length < piece.length || !actual.subarray(0, expected.length).equals(expected)) {
        throw damaged(object, `frame ${number} does not hold the pages of ${printable(piece.path)} that it should`);
      }
      take(piece, data);
    }
  }
}

export const checkPieces: Task<Fetched, void> = {
  name: 'checkPieces',
  run(fetched) {
    unpack(fetched, () => undefined);
    discard([fetched.bytes]);
  },
};
