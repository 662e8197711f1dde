// The server writes plain ustar, with no long names. Its headers are read here, so that the files' bytes pass through no stream.

export const BLOCK = 512;

export interface TarHeader {
  name: string;
  type: 'file' | 'directory' | 'other';
  mode: number;
  size: number;
  mtimeMs: number;
}

/** In octal or, if it would not fit, in binary after a byte with the high bit. */
function numberAt(block: Buffer, at: number, length: number): number {
  return block[at]! & 0x80
    ? block.readUIntBE(at + length - 6, 6)
    : parseInt(block.toString('latin1', at, at + length), 8);
}

/** Null unless the checksum holds. */
export function parseTarHeader(block: Buffer): TarHeader | null {
  const sum = block.reduce((total, byte, at) => total + (at >= 148 && at < 156 ? 0x20 : byte), 0);
  if (sum !== numberAt(block, 148, 8)) return null;
  const kind = block.toString('latin1', 156, 157);
  return {
    name: block.toString('utf8', 0, 100).split('\0', 1)[0]!,
    type: kind === '0' ? 'file' : kind === '5' ? 'directory' : 'other',
    mode: numberAt(block, 100, 8),
    size: numberAt(block, 124, 12),
    mtimeMs: numberAt(block, 136, 12) * 1000,
  };
}
