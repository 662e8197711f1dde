import type { BlockReference, WalRecord } from './record';

export const PAGE_SIZE = 8192;

/** Unpacks one zstd frame of at most `maxLength` bytes. The codec belongs to a higher layer, so callers hand it in. */
export type Unzstd = (frame: Uint8Array, maxLength: number) => Uint8Array;

/** Appends `length` bytes from `distance` back, which may overlap what it writes. */
function repeat(out: Buffer, at: number, distance: number, length: number): number {
  if (distance === 0 || distance > at || at + length > out.length) throw new RangeError('impossible match');
  for (let index = at; index < at + length; index++) out[index] = out[index - distance]!;
  return at + length;
}

function unpglz(source: Buffer): Buffer {
  const out = Buffer.alloc(PAGE_SIZE);
  let to = 0;
  for (let from = 0; from < source.length;) {
    const control = source.readUInt8(from++);
    for (let bit = 0; bit < 8 && from < source.length; bit++) {
      const first = source.readUInt8(from++);
      if (control & (1 << bit)) {
        const distance = ((first & 0xf0) << 4) | source.readUInt8(from++);
        const length = (first & 0x0f) + 3;
        to = repeat(out, to, distance, length === 18 ? length + source.readUInt8(from++) : length);
      } else {
        to = out.writeUInt8(first, to);
      }
    }
  }
  return out.subarray(0, to);
}

function unlz4(source: Buffer): Buffer {
  const out = Buffer.alloc(PAGE_SIZE);
  let from = 0;
  let to = 0;
  const extended = (nibble: number): number => {
    let length = nibble;
    for (let more = nibble === 15 ? 255 : 0; more === 255; length += more) more = source.readUInt8(from++);
    return length;
  };
  while (from < source.length) {
    const token = source.readUInt8(from++);
    const literals = extended(token >> 4);
    to += source.copy(out, to, from, from + literals);
    from += literals;
    if (from >= source.length) break;
    const distance = source.readUInt16LE(from);
    from += 2;
    to = repeat(out, to, distance, extended(token & 15) + 4);
  }
  return out.subarray(0, to);
}

/** The page as it was after the record, in a buffer of its own. Null if there is no image, or it cannot be unpacked. */
export function readImage(record: WalRecord, block: BlockReference, unzstd?: Unzstd): Buffer | null {
  if (block.imageLength === 0) return null;
  const stored = record.bytes(block.imageAt, block.imageLength);
  const method = record.major >= 15 ? block.imageFlags & 0x1c : (block.imageFlags & 2) << 1;
  try {
    let content: Uint8Array | undefined = stored;
    if (method === 0x04) content = unpglz(stored);
    if (method === 0x08) content = unlz4(stored);
    if (method === 0x10) content = unzstd?.(stored, PAGE_SIZE);
    if (!content) return null;
    const page = Buffer.alloc(PAGE_SIZE);
    page.set(content.subarray(0, block.holeAt));
    page.set(content.subarray(block.holeAt), block.holeAt + PAGE_SIZE - content.length);
    return page;
  } catch {
    return null;
  }
}
