import { PgtideError } from '../errors';

/** A byte position in the WAL. It is written as PostgreSQL writes it (`1/A2000028`) wherever it is stored or sent. */
export type Lsn = bigint;

export const LSN_PATTERN = /^([0-9a-f]{1,8})\/([0-9a-f]{1,8})$/i;

export function parseLsn(text: string): Lsn {
  const match = LSN_PATTERN.exec(text.trim());
  if (!match) throw new PgtideError('usage', `"${text}" is not a WAL position.`, 'Write it like 0/3000060.');
  return (BigInt(`0x${match[1]}`) << 32n) | BigInt(`0x${match[2]}`);
}

export function formatLsn(lsn: Lsn): string {
  return `${(lsn >> 32n).toString(16)}/${(lsn & 0xffffffffn).toString(16)}`.toUpperCase();
}

/** The number of the segment that holds this byte. For an end position, pass the byte before it. */
export function segmentOf(lsn: Lsn, segmentSize: number): number {
  return Number(lsn / BigInt(segmentSize));
}

export function segmentStart(segment: number, segmentSize: number): Lsn {
  return BigInt(segment) * BigInt(segmentSize);
}

function hex8(value: number): string {
  return value.toString(16).toUpperCase().padStart(8, '0');
}

export function segmentName(timeline: number, segment: number, segmentSize: number): string {
  const perLog = 2 ** 32 / segmentSize;
  return hex8(timeline) + hex8(Math.floor(segment / perLog)) + hex8(segment % perLog);
}

export function isSegmentName(name: string): boolean {
  return /^[0-9A-F]{24}$/.test(name);
}

/** Reads the first 24 characters, so it also takes the names of `.partial` and `.backup` files. */
export function parseSegmentName(name: string, segmentSize: number): { timeline: number; segment: number } {
  const field = (index: number): number => parseInt(name.slice(index * 8, index * 8 + 8), 16);
  return { timeline: field(0), segment: field(1) * (2 ** 32 / segmentSize) + field(2) };
}

/** From the name of a segment or a history file. */
export function timelineOfName(name: string): number {
  return parseInt(name.slice(0, 8), 16);
}

export function historyName(timeline: number): string {
  return `${hex8(timeline)}.history`;
}

export function isHistoryName(name: string): boolean {
  return /^[0-9A-F]{8}\.history$/.test(name);
}
