import { crc32c } from '@node-rs/crc32';

// Below this length, the call into native code costs more than the sum itself. Most records are shorter.
const NATIVE_FROM = 400;

/** CRC-32C tables for eight bytes at a step. */
const TABLE = new Int32Array(8 * 256);
for (let byte = 0; byte < 256; byte++) {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ 0x82f63b78 : crc >>> 1;
  TABLE[byte] = crc;
}
for (let index = 256; index < TABLE.length; index++) {
  const before = TABLE[index - 256]!;
  TABLE[index] = (before >>> 8) ^ TABLE[before & 255]!;
}

function update(crc: number, view: DataView, from: number, to: number): number {
  const table = TABLE;
  let at = from;
  for (; at + 8 <= to; at += 8) {
    const low = crc ^ view.getInt32(at, true);
    const high = view.getInt32(at + 4, true);
    crc =
      table[1792 + (low & 255)]! ^
      table[1536 + ((low >>> 8) & 255)]! ^
      table[1280 + ((low >>> 16) & 255)]! ^
      table[1024 + (low >>> 24)]! ^
      table[768 + (high & 255)]! ^
      table[512 + ((high >>> 8) & 255)]! ^
      table[256 + ((high >>> 16) & 255)]! ^
      table[high >>> 24]!;
  }
  for (; at < to; at++) crc = (crc >>> 8) ^ table[(crc ^ view.getUint8(at)) & 255]!;
  return crc;
}

/** The sum of the record of `length` bytes at `at`. It runs over its body first, then its header. */
export function crcOf(view: DataView, at: number, length: number): number {
  const body =
    length < NATIVE_FROM
      ? update(-1, view, at + 24, at + length)
      : ~crc32c(new Uint8Array(view.buffer, view.byteOffset + at + 24, length - 24));
  return ~update(body, view, at, at + 20);
}

export function hasValidCrc(view: DataView, at: number, length: number): boolean {
  return crcOf(view, at, length) === view.getInt32(at + 20, true);
}
