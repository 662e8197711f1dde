import { isUtf8 } from 'node:buffer';

function utf16Order(bytes: Buffer): 'little' | 'big' | null {
  if (bytes.length < 2 || bytes.length % 2 !== 0) return null;
  if (bytes.readUInt16LE(0) === 0xfeff) return 'little';
  if (bytes.readUInt16BE(0) === 0xfeff) return 'big';
  // Without a byte-order mark, mostly Latin text shows by a zero in every other byte.
  const mostlyZero = (side: number): boolean =>
    bytes.filter((byte, index) => index % 2 === side && byte === 0).length > bytes.length / 4;
  return mostlyZero(1) ? 'little' : mostlyZero(0) ? 'big' : null;
}

/** The text of a UTF-8 or UTF-16 file; null if it is neither. */
export function decodeText(bytes: Buffer): string | null {
  const order = utf16Order(bytes);
  if (order === null) return isUtf8(bytes) ? bytes.toString() : null;
  const text = (order === 'big' ? Buffer.from(bytes).swap16() : bytes).toString('utf16le');
  return /\p{Surrogate}/u.test(text) ? null : text;
}

/** As `decodeText`, but any other file is taken byte by byte. Repository keys depend on this, so it must never change. */
export function decodeAnyText(bytes: Buffer): string {
  return decodeText(bytes) ?? bytes.toString('latin1');
}

/** Without a byte-order mark, and with Unix line ends. */
export function plainText(text: string): string {
  return text.replace(/^\uFEFF+/, '').replace(/\r\n?/g, '\n');
}

/** Without the space and the quotes around it, which may be a word processor's. */
export function unquoted(text: string): string {
  return text.trim().replace(/^["'“‘](.*)["'”’]$/s, '$1');
}
