// Chooses targets from the history, and says each one in pgtide's terms and in PostgreSQL's. Pure.
import type { Random } from '../chaos/random';
import { type Backup, exactTime, lsnOf, lsnText, type Point } from './history';
import type { StockTarget } from './stock';

export const TARGET_KINDS = [
  'latest',
  'immediate',
  'name',
  'time',
  'time-exclusive',
  'xid',
  'xid-exclusive',
  'before',
  'lsn',
  'lsn-exclusive',
] as const;
export type TargetKind = (typeof TARGET_KINDS)[number];

export interface Target {
  kind: TargetKind;
  flags: string[];
  stock: StockTarget;
  /** Where in the workload it lies. */
  place: string;
  time?: string;
  /** Prepared transactions that one side may hold and the other not. */
  undecided: string[];
  /** The database whose files the first lost transaction may have begun to copy. */
  copying?: number;
}

interface Aim {
  flags: string[];
  stock: StockTarget;
  /** The index of the first point that is left out. */
  cut: number;
  /** A backup must have ended by this position. */
  from: bigint;
  time?: string;
}

const TRIES = 200;
const isCommit = (point: Point) => point.kind === 'commit' && !point.unsure;

export class Targets {
  constructor(
    private readonly major: number,
    private readonly points: Point[],
    private readonly backups: Backup[],
  ) {}

  /** Null if the history has no target of that kind, or none that `backup` precedes. */
  choose(kind: TargetKind, random: Random, backup?: Backup): Target | null {
    for (let tries = 0; tries < TRIES; tries++) {
      const target = this.attempt(kind, random, backup);
      if (target) return target;
    }
    return null;
  }

  private attempt(kind: TargetKind, random: Random, wanted?: Backup): Target | null {
    if (kind === 'immediate') {
      const backup = wanted ?? random.pick(this.backups);
      const aim = this.endOf(backup);
      return aim && this.complete(kind, aim, backup);
    }
    const aim = this.aim(kind, random);
    if (!aim) return null;
    const dated = this.backups.filter(({ stoppedAt }) => !aim.time || exactTime(stoppedAt) < aim.time);
    const usable = dated.filter(({ stopLsn }) => lsnOf(stopLsn) <= aim.from);
    if (usable.length === 0 || (wanted && !usable.includes(wanted))) return null;
    // Deliberate: after a step back, pgtide may start from a backup that is dated before the time and lies after it.
    const mustName = aim.time !== undefined && usable.length < dated.length;
    return this.complete(kind, aim, wanted ?? (mustName || random.below(3) === 0 ? random.pick(usable) : undefined));
  }

  /** Each kind of step is as likely as any other, however many points it writes. Moves and drops get more. */
  private pickPoint(random: Random, fits: (point: Point) => boolean): number {
    const fitting = this.points.filter((point) => !point.unsure && point.during !== 'end' && fits(point));
    const onDatabases = fitting.filter(({ database }) => database && database.change !== 'create');
    if (onDatabases.length > 0 && random.below(4) === 0) return this.points.indexOf(random.pick(onDatabases));
    const during = random.pick([...new Set(fitting.map((point) => point.during))]);
    return this.points.indexOf(random.pick(fitting.filter((point) => point.during === during)));
  }

  private aim(kind: Exclude<TargetKind, 'immediate'>, random: Random): Aim | null {
    const { points } = this;
    if (kind === 'latest') return { flags: [], stock: {}, cut: points.length, from: points.at(-1)!.to };
    const inclusive = kind !== 'before' && !kind.endsWith('exclusive');
    const exclusive = inclusive ? [] : ['--exclusive'];
    const byXid = kind === 'before' || kind.startsWith('xid');
    // Asynchronous commits are dated before the segment ahead of them is closed, which may mislead a search by time.
    const inBurst = kind.startsWith('time') && random.below(4) === 0;
    const picked = this.pickPoint(random, (point) => {
      if (kind === 'name') return point.kind === 'mark';
      if (byXid) return point.xid !== undefined && point.kind !== 'prepare';
      return !inBurst || point.during === 'async-across-segments';
    });
    if (picked < 0) return null;
    // A time or a position lies on either side of the point.
    const index = byXid || kind === 'name' ? picked : picked + random.below(2);
    const { from, xid, name, unsure, ...point } = points[index]!;
    if (unsure) return null;

    if (kind === 'name') return { flags: ['--name', name!], stock: { name }, cut: index + 1, from };
    if (byXid) {
      const flags = kind === 'before' ? ['--before', `${xid}`] : ['--xid', `${xid}`, ...exclusive];
      return { flags, stock: { xid, inclusive }, cut: inclusive ? index + 1 : index, from };
    }
    if (kind.startsWith('lsn')) {
      const lsn = lsnText(from);
      const flags = ['--lsn', lsn, ...exclusive];
      if (this.major >= 10) return { flags, stock: { lsn, inclusive }, cut: index, from };
      // Whether a commit's record starts at that very position is not known, and 9.6 cannot be asked.
      return inclusive && point.kind === 'commit' ? null : { flags, stock: this.lastCommit(index), cut: index, from };
    }
    const time = point.kind === 'commit' && xid && random.below(2) === 0 ? point.time : point.timeBefore;
    // After a step back, the first point with a later date may lie far before the one that was picked.
    const cut = points.findIndex((other) => (inclusive ? other.time > time : other.time >= time));
    // pgtide takes a time for the history that was live then, whose end an archive may lack.
    if (cut < 1 || points[cut - 1]!.abandoned) return null;
    return { flags: ['--time', time, ...exclusive], stock: { time, inclusive }, cut, from: points[cut]!.from, time };
  }

  private endOf({ stopLsn }: Backup): Aim | null {
    const from = lsnOf(stopLsn);
    const cut = this.points.findIndex((point) => !point.unsure && point.to > from);
    const flags = ['--immediate'];
    if (this.major >= 10) return { flags, stock: { lsn: stopLsn, inclusive: false }, cut, from };
    // 9.6 takes no position, so the history must show on which side of it each transaction lies.
    return this.points[cut]!.from < from ? null : { flags, stock: this.lastCommit(cut), cut, from };
  }

  private lastCommit(cut: number): StockTarget {
    return { xid: this.points.slice(0, cut).findLast(isCommit)?.xid, inclusive: true };
  }

  /** Applies the deliberate differences, each only where it arises. */
  private complete(kind: TargetKind, { flags, stock, cut, time }: Aim, backup?: Backup): Target {
    const { points, major } = this;
    const next = points.findIndex((point, index) => index >= cut && isCommit(point));
    const previous = points.slice(0, cut).findLastIndex(isCommit);
    const lost = points[next]?.database;

    // Stock recovery removes a database's files before the drop commits, so it must stop at the commit before that.
    const reachesDrop = time !== undefined || ['before', 'xid-exclusive', 'lsn'].includes(kind);
    const keepsDatabase = reachesDrop && next === cut && lost?.change === 'drop';

    // For a time, stock recovery replays later PREPAREs, and pgtide later aborts. 9.6 can stop only beside a commit.
    const loose = time !== undefined || (major < 10 && kind !== 'latest');
    const between = loose ? points.slice(major < 10 ? previous + 1 : cut, next) : [];

    const point = points[cut];
    return {
      kind,
      flags: backup ? [...flags, '--backup', backup.id] : flags,
      stock: keepsDatabase ? this.lastCommit(cut) : stock,
      place: point
        ? `at ${point.kind} ${point.xid ?? point.name} of step ${point.step}, ${point.during}`
        : 'at the end',
      time,
      undecided: between.flatMap(({ kind, name }) => (kind !== 'mark' && name ? [name] : [])),
      copying: loose && lost?.change !== 'drop' ? lost?.oid : undefined,
    };
  }
}
