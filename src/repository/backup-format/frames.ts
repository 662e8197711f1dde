import { xxh64 } from '@node-rs/xxhash';
import { type Place, type RepositoryKey, seal, unseal } from '../cipher';
import { damaged } from '../damaged';
import { compressBound, decompress, decompressStart } from '../zstd';
import { compressPages } from './compress-pages';

/** A frame is closed once it holds this much. To get one page, its frame is fetched, and unpacked up to that page. */
export const FRAME_TARGET = 2 ** 18;
export const MAX_FRAME = 8 * 2 ** 20;
export const MAX_STORED_FRAME = compressBound(MAX_FRAME) + 64;

const scratch = Buffer.allocUnsafeSlow(MAX_STORED_FRAME);

/** The bytes that a frame is stored as. They are valid until this thread next seals or opens a frame. */
export function sealFrame(key: RepositoryKey, place: Place, plain: Buffer): { bytes: Buffer; checksum: bigint } {
  const bytes = seal(key, place, compressPages(plain, scratch));
  return { bytes, checksum: xxh64(bytes) };
}

/** Unpacks at least the first `length` bytes. The result is valid until this thread next seals or opens a frame. */
export function openFrame(
  key: RepositoryKey,
  place: Place,
  stored: Buffer,
  checksum: bigint,
  length = MAX_FRAME,
): Buffer {
  if (xxh64(stored) !== checksum) throw damaged(place.object, `frame ${place.index} does not match its checksum`);
  const frame = unseal(key, place, stored);
  // Stopping early takes one more copy, so it pays only well before the end.
  if (length < FRAME_TARGET * 0.8) return decompressStart(frame, place.object, length, scratch.subarray(0, MAX_FRAME));
  return decompress(frame, place.object, MAX_FRAME, scratch);
}
