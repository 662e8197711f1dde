import { createRequire } from 'node:module';
import { compress, zstdAddonPath } from '../zstd';
import zlib from 'node:zlib';
import type * as Binding from 'zstd-napi/binding';

/**
 * By their numbers in zstd.h: level 1, a hash table of 2^12 entries, and matches from 5 bytes. Rows repeat in short
 * runs, which plain level 1 passes over. This packs them as tightly as level 3 does, in two thirds of the time.
 */
const PARAMETERS = { 100: 1, 102: 12, 105: 5 };

type Compress = (data: Buffer, into: Buffer) => Buffer;

function choose(): Compress {
  const addon = zstdAddonPath();
  if (addon) {
    const context = new (createRequire(__filename)(addon) as typeof Binding).CCtx();
    for (const [number, value] of Object.entries(PARAMETERS)) context.setParameter(Number(number), value);
    return (data, into) => into.subarray(0, context.compress2(into, data));
  }
  const { zstdCompressSync } = zlib as { zstdCompressSync?: (data: Buffer, options: object) => Buffer };
  if (!zstdCompressSync) return (data) => compress(data);
  return (data) => zstdCompressSync(data, { chunkSize: 1 << 20, pledgedSrcSize: data.length, params: PARAMETERS });
}

/** One zstd frame, tuned for data pages. The result may be a view of `into`. */
export const compressPages: Compress = choose();
