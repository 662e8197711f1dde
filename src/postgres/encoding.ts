import { isUtf8 } from 'node:buffer';

/** The server encodings that Node can decode, by their number in `pg_database.encoding`. */
const LABELS: Record<number, string | undefined> = {
  ...{ 1: 'euc-jp', 2: 'gbk', 3: 'euc-kr', 5: 'euc-jp', 9: 'iso-8859-2', 10: 'iso-8859-3', 11: 'iso-8859-4' },
  ...{ 12: 'iso-8859-9', 13: 'iso-8859-10', 14: 'iso-8859-13', 15: 'iso-8859-14', 16: 'iso-8859-15' },
  ...{ 18: 'windows-1256', 19: 'windows-1258', 20: 'ibm866', 21: 'windows-874', 22: 'koi8-r', 23: 'windows-1251' },
  ...{ 24: 'windows-1252', 25: 'iso-8859-5', 26: 'iso-8859-6', 27: 'iso-8859-7', 28: 'iso-8859-8' },
  ...{
    29: 'windows-1250',
    30: 'windows-1253',
    31: 'windows-1254',
    32: 'windows-1255',
    33: 'windows-1257',
    34: 'koi8-u',
  },
};

/**
 * A name as the catalogs hold it. That of a database is in the encoding of whichever database it was made from, so its
 * own `encoding` is only the best guess.
 */
export function decodeName(bytes: Buffer, encoding?: number): string {
  if (isUtf8(bytes)) return bytes.toString();
  const label = LABELS[encoding ?? 0];
  return label ? new TextDecoder(label).decode(bytes) : bytes.toString('latin1');
}
