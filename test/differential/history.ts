/** A place in the WAL that a target can aim at: the end of a transaction, a PREPARE, or a mark. */
export interface Point {
  kind: 'commit' | 'abort' | 'prepare' | 'mark';
  /** The number and the kind of the step that wrote it. */
  step: number;
  during: string;
  /** Insert positions: its record starts at or after `from`, and ends by `to`. */
  from: bigint;
  to: bigint;
  /** By the server's clock, in ISO 8601 with microseconds. Exact for a commit; otherwise read just after it. */
  time: string;
  /** The server's clock just before it. */
  timeBefore: string;
  xid?: number;
  /** Of a mark, or of a prepared transaction. */
  name?: string;
  database?: { oid: number; change: 'create' | 'move' | 'drop' };
  /** It had not been flushed when the server crashed, so the WAL may lack it. */
  unsure?: boolean;
  /** A failover left it behind on the old timeline. */
  abandoned?: boolean;
}

export interface Backup {
  id: string;
  kind: string;
  stopLsn: string;
  stoppedAt: string;
}

/** What the workload did, in the order of the WAL. It is recorded without pgtide. */
export class History {
  readonly points: Point[] = [];
  readonly steps: Record<string, number> = {};
  step = 0;
  during = 'set-up';

  constructor(private readonly report: (line: string) => void) {}

  begin(kind: string): void {
    this.step++;
    this.during = kind;
    this.steps[kind] = (this.steps[kind] ?? 0) + 1;
  }

  note(text: string): void {
    this.report(`${this.step} ${this.during}: ${text}`);
  }

  add(point: Omit<Point, 'step' | 'during'>): void {
    this.points.push({ ...point, step: this.step, during: this.during });
  }

  crashed(flushed: bigint): void {
    for (const point of this.points) if (point.to > flushed) point.unsure = true;
  }

  abandonFrom(index: number): void {
    for (const point of this.points.slice(index)) point.unsure = point.abandoned = true;
  }
}

export function lsnOf(text: string): bigint {
  const [high, low] = text.split('/');
  return (BigInt(`0x${high}`) << 32n) + BigInt(`0x${low}`);
}

export function lsnText(lsn: bigint): string {
  return `${(lsn >> 32n).toString(16)}/${(lsn & 0xffffffffn).toString(16)}`.toUpperCase();
}

/** With six decimals, so that times compare as text. */
export function exactTime(iso: string): string {
  const [whole, fraction = ''] = iso.replace('Z', '').split('.');
  return `${whole}.${fraction.padEnd(6, '0')}Z`;
}
