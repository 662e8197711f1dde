import { createHash } from 'node:crypto';
import { parseSegmentName, segmentName, segmentStart } from '../../../src/postgres/lsn';

export const SYSTEM = { major: 18, systemId: '7000000000000000001', segmentSize: 2 ** 20 };

export const nameOf = (segment: number, timeline = 1) => segmentName(timeline, segment, SYSTEM.segmentSize);

/** A segment with a true header, and content that depends on its name and on `salt`. */
export function segment(name: string, salt = '', { systemId, segmentSize } = SYSTEM): Buffer {
  const position = parseSegmentName(name, segmentSize);
  const bytes = Buffer.alloc(segmentSize, createHash('sha256').update(`${name}${salt}`).digest());
  bytes.writeUInt16LE(0xd118, 0);
  bytes.writeUInt16LE(2, 2);
  bytes.writeUInt32LE(position.timeline, 4);
  bytes.writeBigUInt64LE(segmentStart(position.segment, segmentSize), 8);
  bytes.writeBigUInt64LE(BigInt(systemId), 24);
  bytes.writeUInt32LE(segmentSize, 32);
  bytes.writeUInt32LE(8192, 36);
  return bytes;
}
