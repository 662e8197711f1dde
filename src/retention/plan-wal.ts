import { type Lsn, parseLsn, parseSegmentName, segmentName, segmentOf, segmentStart } from '../postgres/lsn';
import type { BackupRecord } from '../repository/backups';
import type { Lease } from '../repository/records/leases';
import { continuesAnother, endOfChain, tailsBySegment } from '../repository/tail-chain';
import { type WalObject, wholeSegments } from '../repository/wal';
import type { RetentionInventory } from './inventory';
import { isOnLineage, lineagesOf, ownSegments } from './timelines';

export interface WalNeeds {
  /** A reason to keep all of it. */
  everything: string | null;
  /** The backups that keep all later WAL, and those that keep at least their own. */
  rolling: BackupRecord[];
  kept: BackupRecord[];
  jobs: Lease[];
  /** The timelines that were live within the window. */
  live: Set<number>;
}

/** Segments that stay, and why. `last` is null where all later ones of the timeline stay too. */
export interface KeptWal {
  first: string;
  last: string | null;
  reason: string;
}

export interface WalPlan {
  keep: KeptWal[];
  /** Oldest first. Never a history file. */
  remove: WalObject[];
  /** For each timeline that loses segments. */
  horizons: Map<number, Lsn>;
}

/** For each timeline, the segment from which on everything stays. One that nothing leads to has none. */
function floorsOf(inventory: RetentionInventory, needs: WalNeeds): Map<number, { segment: number; reason: string }> {
  const { segmentSize } = inventory.system;
  const floors = new Map<number, { segment: number; reason: string }>();
  const lower = (timeline: number, segment: number, reason: string): void => {
    if (segment < (floors.get(timeline)?.segment ?? Infinity)) floors.set(timeline, { segment, reason });
  };
  for (const [tip, lineage] of lineagesOf(inventory)) {
    if (needs.everything) lower(tip, 0, needs.everything);
    const starts = needs.rolling.filter((backup) => isOnLineage(lineage, backup));
    if (starts.length === 0 && needs.live.has(tip)) lower(tip, 0, 'its timeline has no backup yet');
    for (const backup of starts) {
      const { first } = ownSegments(backup, inventory.system);
      for (const { timeline, begin, end } of lineage) {
        if (end !== null && end <= parseLsn(backup.startLsn)) continue;
        lower(timeline, Math.max(first, segmentOf(begin, segmentSize)), `recovery from backup ${backup.id} replays it`);
      }
    }
    for (const { kind, fromLsn } of needs.jobs) {
      lower(tip, fromLsn === null ? 0 : segmentOf(parseLsn(fromLsn), segmentSize), `a running ${kind} uses it`);
    }
  }
  return floors;
}

/**
 * A tail goes once its segment is whole, or if it and all its fellows begin the segment and one is longer. In a chain,
 * each may be the way around another that is damaged.
 */
export function supersededTails(wal: WalObject[]): Set<WalObject> {
  const whole = wholeSegments(wal);
  const superseded = [...tailsBySegment(wal)].flatMap(([name, tails]) => {
    if (whole.has(name)) return tails;
    const reach = endOfChain(tails);
    return tails.some(continuesAnother) ? [] : tails.filter((tail) => endOfChain([tail]) < reach);
  });
  return new Set(superseded);
}

interface OwnWal {
  id: string;
  timeline: number;
  first: number;
  last: number;
}

/** The WAL of a backup whose record cannot be read lies between that of its neighbours. */
function ownWalOf({ system, backups, unreadable }: RetentionInventory, kept: BackupRecord[]): OwnWal[] {
  const own = (backup: BackupRecord): OwnWal => ({
    id: backup.id,
    timeline: backup.timeline,
    ...ownSegments(backup, system),
  });
  const guessed = unreadable.flatMap((id) => {
    const [before, after] = [backups.findLast((one) => one.id < id), backups.find((one) => one.id > id)];
    return after ? [{ ...own(after), id, first: before ? Math.min(own(before).first, own(after).first) : 0 }] : [];
  });
  return [...kept.map(own), ...guessed];
}

export function planWal(inventory: RetentionInventory, needs: WalNeeds): WalPlan {
  const { segmentSize } = inventory.system;
  const floors = floorsOf(inventory, needs);
  const floorOf = (timeline: number): number => floors.get(timeline)?.segment ?? Infinity;
  // On any timeline, since a standby can change timelines in the course of a backup.
  const own = ownWalOf(inventory, needs.kept);
  // A restore may have planned on any of them.
  const tails = needs.jobs.some(({ kind }) => kind === 'restore') ? new Set() : supersededTails(inventory.wal);
  // No hole matters beyond the last backup, and a horizon up there would hide real gaps.
  const lastStart = Math.max(0, ...own.map(({ first }) => first));

  const horizons = new Map<number, Lsn>();
  const remove = inventory.wal.filter((object) => {
    if (object.kind === 'history') return false;
    const { timeline, segment } = parseSegmentName(object.name, segmentSize);
    if (segment >= floorOf(timeline) || own.some(({ first, last }) => first <= segment && segment <= last)) {
      return tails.has(object);
    }
    horizons.set(timeline, segmentStart(Math.min(floorOf(timeline), lastStart), segmentSize));
    return true;
  });

  const keep: KeptWal[] = [];
  for (const { id, timeline, first, last } of own.filter(({ timeline, first }) => first < floorOf(timeline))) {
    const name = (segment: number): string => segmentName(timeline, segment, segmentSize);
    keep.push({ first: name(first), last: name(last), reason: `backup ${id} needs it to become consistent` });
  }
  for (const [timeline, { segment, reason }] of floors) {
    keep.push({ first: segmentName(timeline, segment, segmentSize), last: null, reason });
  }
  return { keep: keep.sort((a, b) => a.first.localeCompare(b.first)), remove, horizons };
}

/** The segment that a summary was made from. */
export function summarisedSegment(key: string): string {
  return key.split('/')[2]?.slice(0, 24) ?? '';
}
