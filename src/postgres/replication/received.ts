import { Socket, type SocketConstructorOpts } from 'node:net';
import { copyBytes, notePassing } from '../../system/buffers';

const SLAB = 2 ** 18;
const READ_AHEAD = 8 * SLAB;

/**
 * What a socket has received and nobody has read yet. Without TLS, the socket reads into buffers that are used again,
 * since a fresh one for each read would keep the garbage collector busy. So bytes only ever leave here as copies.
 */
export class Received {
  /** How many bytes can be read. */
  length = 0;
  /** For the driver to connect. Until `takeOver`, it passes on what it reads as any socket does. */
  readonly plain: Socket;
  private readonly queue: { bytes: Buffer; slab?: Buffer }[] = [];
  private readonly spare: Buffer[] = [];
  private room = READ_AHEAD;
  private onArrival?: () => void;

  constructor() {
    const buffer = (): Buffer => this.spare.pop() ?? Buffer.allocUnsafeSlow(SLAB);
    const callback = (length: number, slab: Buffer): boolean => {
      if (this.onArrival) return this.add(slab.subarray(0, length), slab);
      this.plain.push(Buffer.from(slab.subarray(0, length)));
      this.spare.push(slab);
      return true;
    };
    this.plain = new Socket({ onread: { buffer, callback } } as SocketConstructorOpts);
  }

  /** `socket` is the plain one, or TLS on top of it. It stops reading when enough waits, until it is resumed. */
  takeOver(socket: Socket, onArrival: () => void): void {
    this.onArrival = onArrival;
    socket.removeAllListeners('data').on('data', (bytes: Buffer) => {
      notePassing(bytes.length);
      if (!this.add(bytes)) socket.pause();
    });
  }

  /** Moves the next bytes to the start of `into`, as many as there are, and gives their count. */
  read(into: Buffer): number {
    let at = 0;
    for (let first = this.queue[0]; first && at < into.length; first = this.queue[0]) {
      const { length } = copyBytes(first.bytes.subarray(0, into.length - at), into.subarray(at));
      [at, first.bytes] = [at + length, first.bytes.subarray(length)];
      if (!first.slab) this.room += length;
      if (first.bytes.length > 0) break;
      this.queue.shift();
      if (!first.slab) continue;
      this.spare.push(first.slab);
      this.room += SLAB;
    }
    this.length -= at;
    return at;
  }

  /** False if enough waits. */
  private add(bytes: Buffer, slab?: Buffer): boolean {
    this.queue.push({ bytes, slab });
    this.length += bytes.length;
    this.onArrival?.();
    return (this.room -= (slab ?? bytes).length) > 0;
  }
}
