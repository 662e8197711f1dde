import { PgtideError } from '../../errors';
import { formatLsn, type Lsn, parseLsn } from '../lsn';
import type { Replication } from './connection';

export type StreamEvent =
  | { kind: 'wal'; at: Lsn; bytes: Buffer }
  | { kind: 'keepalive'; wantsReply: boolean }
  | { kind: 'timeline-ended' }
  | { kind: 'server-stopped' };

export async function identifySystem(
  replication: Replication,
): Promise<{ systemId: string; timeline: number; flushed: Lsn }> {
  const [systemId, timeline, flushed] = (await replication.row('IDENTIFY_SYSTEM')).map(String);
  return { systemId: systemId!, timeline: Number(timeline), flushed: parseLsn(flushed!) };
}

export async function fetchHistory(replication: Replication, timeline: number): Promise<Buffer> {
  return (await replication.row(`TIMELINE_HISTORY ${timeline}`))[1]!;
}

/** The WAL of one timeline, as the server sends it. */
export class WalStream {
  private isCopying = true;

  private constructor(private readonly replication: Replication) {}

  static async start(replication: Replication, slot: string, timeline: number, from: Lsn): Promise<WalStream> {
    replication.command(`START_REPLICATION SLOT "${slot}" ${formatLsn(from)} TIMELINE ${timeline}`);
    const stream = new WalStream(replication);
    // At the very end of a past timeline, the server answers at once with the next.
    stream.isCopying = (await replication.next()).type === 'W';
    return stream;
  }

  /** Null if nothing has come in time. */
  async next(timeoutMs: number): Promise<StreamEvent | null> {
    if (!this.isCopying) return { kind: 'timeline-ended' };
    const message = await this.replication.nextWithin(timeoutMs);
    if (!message) return null;
    const { type, body } = message;
    if (type === 'c') return { kind: 'timeline-ended' };
    if (type === 'C') return { kind: 'server-stopped' };
    const kind = type === 'd' && body.toString('latin1', 0, 1);
    if (kind === 'w') return { kind: 'wal', at: body.readBigUInt64BE(1), bytes: body.subarray(25) };
    if (kind === 'k') return { kind: 'keepalive', wantsReply: body[17] === 1 };
    throw new PgtideError(
      'unavailable',
      `The server sent a message of the unknown type ${JSON.stringify(type)} among its WAL.`,
    );
  }

  /** The server may remove the WAL before `durable`. Zero leaves the slot as it is. */
  report(received: Lsn, durable: Lsn, wantsReply: boolean): void {
    if (!this.isCopying) return;
    const body = Buffer.alloc(34);
    body.write('r');
    body.writeBigUInt64BE(received, 1);
    body.writeBigUInt64BE(durable, 9);
    body.writeBigInt64BE(BigInt(Date.now() - Date.UTC(2000, 0)) * 1000n, 25);
    body[33] = Number(wantsReply);
    this.replication.send('d', body);
  }

  /** Returns once the server has taken the last report, and is ready for another command. */
  async end(): Promise<void> {
    if (this.isCopying) this.replication.send('c');
    await this.replication.rowsUntil('Z');
  }
}
