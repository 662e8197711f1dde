import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** A folder for one test file, and a way to fill it. */
export function useFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'pgtide-config-'));
  afterAll(() => rmSync(folder, { recursive: true }));
  const write = (name: string, content: string | Buffer) => {
    writeFileSync(join(folder, name), content);
    return join(folder, name);
  };
  return { folder, write };
}

/** The ways in which editors save one text. */
export const SAVED_AS: [string, (text: string) => Buffer][] = [
  ['a byte-order mark', (text) => Buffer.from(`\uFEFF${text}`)],
  ['Windows line ends', (text) => Buffer.from(text.replaceAll('\n', '\r\n'))],
  ['UTF-16', (text) => Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ['big-endian UTF-16', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16()],
  ['UTF-16 and no mark', (text) => Buffer.from(text, 'utf16le')],
];
