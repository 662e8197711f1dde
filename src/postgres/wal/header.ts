import type { Lsn } from '../lsn';
import { SUPPORTED_MAJORS } from '../versions';
import type { WalFormat } from './types';

export const SHORT_HEADER = 24;
export const LONG_HEADER = 40;
/** Page flags. */
const CONTINUES = 1;
const IS_LONG = 2;

const MAGICS: Record<number, number> = {
  9.6: 0xd093,
  10: 0xd097,
  11: 0xd098,
  12: 0xd101,
  13: 0xd106,
  14: 0xd10d,
  15: 0xd110,
  16: 0xd113,
  17: 0xd116,
  18: 0xd118,
};

/** The server reports an insert position past a page's header, where no record ends. This gives the end before it. */
export function withoutPageHeader(lsn: Lsn, segmentSize: number): Lsn {
  const inPage = lsn % 8192n;
  return inPage <= (lsn % BigInt(segmentSize) === inPage ? LONG_HEADER : SHORT_HEADER) ? lsn - inPage : lsn;
}

export interface SegmentHeader {
  systemId: string;
  segmentSize: number;
  start: Lsn;
  magic: number;
}

function isPowerOfTwo(value: number, least: number, most: number): boolean {
  return value >= least && value <= most && (value & (value - 1)) === 0;
}

/** The magic of 19 changes between its pre-releases, so any above that of 18 passes. */
function isMagicOf(major: number, magic: number): boolean {
  return major >= 19 ? magic > 0xd118 : magic === MAGICS[major];
}

/** The database system that a segment belongs to, by its header alone. */
export function formatOfSegment(bytes: Buffer): WalFormat | null {
  const header = readSegmentHeader(bytes);
  const major = header && SUPPORTED_MAJORS.find((candidate) => isMagicOf(candidate, header.magic));
  return major ? { major, systemId: header.systemId, segmentSize: header.segmentSize } : null;
}

/** Reads the first 40 bytes of a segment; null if they are no segment header. */
export function readSegmentHeader(bytes: Buffer): SegmentHeader | null {
  if (bytes.length < LONG_HEADER) return null;
  const magic = bytes.readUInt16LE(0);
  const start = bytes.readBigUInt64LE(8);
  const segmentSize = bytes.readUInt32LE(32);
  const sound =
    magic >> 12 === 0xd &&
    (bytes.readUInt16LE(2) & IS_LONG) !== 0 &&
    isPowerOfTwo(segmentSize, 2 ** 20, 2 ** 30) &&
    isPowerOfTwo(bytes.readUInt32LE(36), 2 ** 10, 2 ** 16) &&
    start % BigInt(segmentSize) === 0n;
  return sound ? { systemId: bytes.readBigUInt64LE(24).toString(), segmentSize, start, magic } : null;
}

/** The page headers of one segment. A page is named by its offset in the segment. */
export class Pages {
  readonly size: number;
  readonly start: Lsn;
  /** The halves of `start`. No segment crosses a 4 GiB line, so an offset can be added to the low half. */
  readonly high: number;
  readonly low: number;
  /** Why these bytes are not the expected segment at all; null if they may be. */
  readonly foreign: string | null;
  private readonly overwrites: number;

  constructor(
    format: WalFormat,
    segment: number,
    private readonly bytes: Buffer,
  ) {
    this.start = BigInt(segment) * BigInt(format.segmentSize);
    this.high = Number(this.start >> 32n);
    this.low = Number(this.start & 0xffffffffn);
    this.foreign = whyForeign(format, this.start, readSegmentHeader(bytes));
    this.size = this.foreign ? 8192 : bytes.readUInt32LE(36);
    this.overwrites = format.major >= 19 ? 4 : 8;
  }

  /** Where the page's content begins. */
  content(page: number): number {
    return page === 0 ? LONG_HEADER : page + SHORT_HEADER;
  }

  /** What is wrong with the page's header, or null. The other methods trust a page that has passed. */
  problem(page: number): string | null {
    const { bytes } = this;
    if (this.content(page) > bytes.length) return 'the file ends';
    if (bytes.readUInt16LE(page) !== bytes.readUInt16LE(0)) return 'a page has no WAL header';
    if (bytes.readUInt32LE(page + 8) !== this.low + page || bytes.readUInt32LE(page + 12) !== this.high) {
      return 'a page is left over from older WAL';
    }
    const flags = bytes.readUInt16LE(page + 2);
    if (flags >= this.overwrites * 2 || (page > 0 && flags & IS_LONG)) return 'a page has impossible flags';
    if (flags & CONTINUES && this.owed(page) === 0) return 'a page continues a record with nothing';
    // A timeline's first segment begins with its parent's pages, so the timeline may rise but never fall.
    if (page > 0 && bytes.readUInt32LE(page + 4) < bytes.readUInt32LE(page - this.size + 4)) {
      return 'a page is of an older timeline';
    }
    return null;
  }

  /** How many bytes of a record begun on an earlier page are still to come, here and on later pages. */
  owed(page: number): number {
    return this.bytes.readUInt16LE(page + 2) & CONTINUES ? this.bytes.readUInt32LE(page + 16) : 0;
  }

  /** True if a crash cut off the record that this page should have continued, and the server wrote on from here. */
  isOverwritten(page: number): boolean {
    return (this.bytes.readUInt16LE(page + 2) & this.overwrites) !== 0;
  }
}

function whyForeign(format: WalFormat, start: Lsn, header: SegmentHeader | null): string | null {
  if (!header) return 'the file has no segment header';
  if (!isMagicOf(format.major, header.magic)) return `the file is not WAL of PostgreSQL ${format.major}`;
  if (header.systemId !== format.systemId) return `the file is of another cluster (${header.systemId})`;
  if (header.segmentSize !== format.segmentSize) return `the file is of segment size ${header.segmentSize}`;
  return header.start === start ? null : 'the file holds another segment';
}
