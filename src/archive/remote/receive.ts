import { PgtideError, refused } from '../../errors';
import { formatLsn, type Lsn, segmentName, segmentStart } from '../../postgres/lsn';
import type { WalStream } from '../../postgres/replication/wal-stream';
import { scanSegment } from '../../postgres/wal/scan';
import { nullIfDamaged } from '../../repository/damaged';
import type { Store } from '../../repository/store';
import { getMostOf, getWal, OTHER_HISTORY_HINT, putWal } from '../../repository/wal';
import { TAIL_EVERY_MS, type Tails } from '../tails';

const REPORT_EVERY_MS = 10_000;
const SILENCE_MS = 60_000;
/** Time for the first segment to arrive, of which a tail may be stored already. */
const FIRST_TAIL_MS = 200;

export interface Receiving {
  store: Store;
  tails: Tails;
  timeline: number;
  segment: number;
  /** The name of the segment before that one. */
  before: string;
  isStandby: boolean;
  /** Return once this much is durable. Without it, go on for ever. */
  until?: Lsn;
  onStored: (durable: Lsn) => void;
}

/** The segment that is being received. Nothing of it is on this host's disk: the slot keeps it until it is stored. */
class OpenSegment {
  /** All before this position is in the repository; zero until something is. */
  durable = 0n;
  /** The same, with the unfinished record that a tail leaves out. The server keeps that record's whole segment anyway. */
  covered = 0n;
  /** Bytes have come since the last try to store them. */
  isDirty = false;
  private readonly buffer: Buffer;
  private segment: number;
  private filled = 0;
  /** What the repository held of the first segment. */
  private known?: Buffer;
  /** The stored segment before the first, until the stream is seen to continue it. */
  private previous?: Buffer;

  constructor(private readonly options: Receiving) {
    this.buffer = Buffer.allocUnsafeSlow(options.store.system.segmentSize);
    this.segment = options.segment;
  }

  get received(): Lsn {
    return segmentStart(this.segment, this.buffer.length) + BigInt(this.filled);
  }

  private get name(): string {
    return segmentName(this.options.timeline, this.segment, this.buffer.length);
  }

  async open(): Promise<void> {
    this.known = (await getMostOf(this.options.store, this.name).catch(nullIfDamaged))?.bytes;
    this.previous = (await getWal(this.options.store, this.options.before).catch(nullIfDamaged))?.bytes;
  }

  /** Two histories that meet at the end of a segment have no bytes in common to compare, but their records do not link up. */
  private async requireContinues(): Promise<void> {
    const { previous, segment } = this;
    if (!previous) return;
    const { system, storage } = this.options.store;
    const earlier = (wanted: number): Promise<Buffer | null> =>
      Promise.resolve(wanted === segment - 1 ? previous : null);
    const { last } = (await scanSegment(system, segment - 1, previous, earlier)).summary;
    const { orphaned, follows } = await scanSegment(system, segment, this.buffer.subarray(0, this.filled), earlier);
    if (last && (orphaned || (follows !== null && follows !== last.lsn)))
      throw refused(
        `The server's WAL file ${this.name} does not continue the one before it in ${storage.place}.`,
        OTHER_HISTORY_HINT,
      );
    if (follows !== null || this.filled === this.buffer.length) this.previous = undefined;
  }

  async add(at: Lsn, bytes: Buffer): Promise<void> {
    if (at !== this.received)
      throw new PgtideError(
        'unavailable',
        `The server sent WAL from ${formatLsn(at)}, where ${formatLsn(this.received)} was due.`,
      );
    for (let rest = bytes; rest.length > 0;) {
      const piece = rest.subarray(0, this.buffer.length - this.filled);
      const stored = this.known?.subarray(this.filled, this.filled + piece.length);
      if (stored && !stored.equals(piece.subarray(0, stored.length)))
        throw refused(
          `WAL file ${this.name} is already in ${this.options.store.storage.place} with different content, which was kept.`,
          OTHER_HISTORY_HINT,
        );
      this.filled += piece.copy(this.buffer, this.filled);
      this.isDirty = true;
      rest = rest.subarray(piece.length);
      if (this.filled < this.buffer.length) continue;
      await this.requireContinues();
      await putWal(this.options.store, this.name, this.buffer);
      this.durable = this.covered = this.received;
      [this.segment, this.filled, this.isDirty, this.known] = [this.segment + 1, 0, false, undefined];
    }
  }

  async storeTail(): Promise<void> {
    if (!this.isDirty) return;
    this.isDirty = false;
    await this.requireContinues();
    const length = await this.options.tails.keep(this.name, this.buffer.subarray(0, this.filled));
    [this.durable, this.covered] = [segmentStart(this.segment, this.buffer.length) + BigInt(length), this.received];
  }
}

/** Stores one timeline's WAL. The server is told of a position only once all before it is durable in the repository. */
export async function receive(
  stream: WalStream,
  options: Receiving,
): Promise<'reached' | 'timeline-ended' | 'server-stopped'> {
  const { until, tails, onStored } = options;
  const open = new OpenSegment(options);
  await open.open();
  const now = (): number => performance.now();
  let [heardAt, reportAt, tailAt, reported] = [now(), now() + REPORT_EVERY_MS, now() + FIRST_TAIL_MS, 0n];
  for (;;) {
    const event = await stream.next(Math.min(reportAt, open.isDirty ? tailAt : Infinity) - now());
    if (event?.kind === 'wal') await open.add(event.at, event.bytes);
    else if (!event && now() - heardAt > SILENCE_MS)
      throw new PgtideError(
        'unavailable',
        'The server has not answered for a minute.',
        'Check its host, and the network.',
      );
    const hasEnded = event?.kind === 'timeline-ended' || event?.kind === 'server-stopped';
    // A server that is shutting down asks until it hears of all that it has sent.
    const isAsked = event?.kind === 'keepalive' && event.wantsReply;
    const hasAll = until !== undefined && open.received >= until;
    if (open.isDirty && (hasEnded || isAsked || hasAll || now() >= tailAt)) {
      await open.storeTail();
      tailAt = now() + TAIL_EVERY_MS;
    }
    if (event) heardAt = now();
    // A promotion would give the position of an unfinished record to other WAL, so a standby hears of one only if it asks.
    const position = options.isStandby && !isAsked ? open.durable : open.covered;
    if (isAsked || position !== reported || now() >= reportAt) {
      stream.report(open.received, position, !event && now() >= reportAt);
      if (position !== reported) onStored((reported = position));
      reportAt = now() + REPORT_EVERY_MS;
      await tails.removeSuperseded();
    }
    if (hasEnded) return event.kind;
    if (until !== undefined && position >= until) return 'reached';
  }
}
