import { type Lsn, parseSegmentName, segmentStart } from '../postgres/lsn';
import { type HistoryEntry, type Lineage, lineageOf } from '../postgres/timeline-history';
import type { RecordIndex, RecordPosition, SegmentSummary, TransactionEnd, WalFormat } from '../postgres/wal/types';
import type { BackupRecord } from '../repository/backups';
import type { TimelineRecord } from '../repository/records/timelines';
import type { Tail } from '../repository/tail-chain';
import { fromIso, type Moment } from '../text/moment';

/** The best copy of a segment. Only a `segment` is whole for sure, and only it is what `wal-fetch` serves. */
export interface WalSource {
  kind: 'segment' | 'partial' | 'tail' | 'local';
  /** The whole name in the repository, or the path of a local file. */
  file: string;
  size: number;
  /** Of a tail: all that the segment has, of which `file` is the last. */
  tails?: Tail[];
  /** Their bytes, joined, where they may be gone before they are needed. */
  kept?: Uint8Array;
  /** They once reached this far into the segment, and damage has left less. */
  lostUntil?: number;
}

export interface Scan {
  summary: SegmentSummary;
  closedAt: Moment | null;
  /** It opens with the rest of a record whose start could not be found. */
  orphaned: boolean;
  /** The position of the record before its first. */
  follows: Lsn | null;
}

/** `consistentAt` is there if the backup's data is older than the backup. */
export type DatedBackup = BackupRecord & { consistentAt?: string };

/** The earliest moment that a backup can give. */
export function consistentAt(backup: DatedBackup): Moment {
  return fromIso(backup.consistentAt ?? backup.stoppedAt);
}

/** The latest moment that a backup gives without later WAL. */
export function currentAt(backup: DatedBackup): Moment {
  return backup.source === 'standby' ? consistentAt(backup) : fromIso(backup.stoppedAt);
}

/** The cluster in the configured data directory. */
export interface LocalServer {
  timeline: number;
  /** It is known to have written WAL up to here. */
  reached: Lsn;
  running: boolean;
  /** Nothing was committed beyond `reached` until this moment. Null after a crash. */
  idleUntil: Moment | null;
}

/** Everything that planning knows of one database system. Plain data: the last three members fill on demand. */
export interface Inventory {
  system: WalFormat;
  /** Oldest first. */
  backups: DatedBackup[];
  histories: Map<number, HistoryEntry[]>;
  records: TimelineRecord[];
  /** By segment name. It has those at the ends of each timeline, and those that were scanned or asked for with `needListed`. */
  wal: Map<string, WalSource>;
  /** The folders of the archive that `wal` leaves out so far, and those among them that are known to have all their segments. */
  unlisted?: { folders: Set<string>; full: Set<string>; withMirror: boolean };
  /** By timeline: holes below this position are expiry's work. */
  horizons: Map<number, Lsn>;
  local: LocalServer | null;
  /** The timeline that the data directory replays, if it is a standby's. */
  replaying?: number;
  /** For a name that `wal` lacks: a problem if it was archived once, else null. */
  scans: Map<string, Scan | { problem: string } | null>;
  transactions: Map<string, TransactionEnd[]>;
  indexes: Map<string, RecordIndex>;
}

/** Segments whose scans, and perhaps transactions and indexes, must be in the inventory before a `WalQuery` can go on. */
export interface WalNeed {
  names: string[];
  transactions: boolean;
  /** Folders to list. */
  folders?: string[];
}

/** A pure computation over an inventory. It does no I/O: it pauses and says what it lacks. See `WalReader.run`. */
export type WalQuery<T> = Generator<WalNeed, T, void>;

/** The first and last segment that a folder of the archive has room for. */
export function segmentsOfFolder({ system }: Pick<Inventory, 'system'>, folder: string): [number, number] {
  const count = 2 ** 32 / system.segmentSize;
  const first = parseInt(folder.slice(8), 16) * count;
  return [first, first + count - 1];
}

/** Of every timeline. */
export function unlistedBetween(inventory: Inventory, first: number, last: number): string[] {
  return [...(inventory.unlisted?.folders ?? [])].filter((folder) => {
    const [from, to] = segmentsOfFolder(inventory, folder);
    return from <= last && to >= first;
  });
}

export function* needFolders(folders: string[]): WalQuery<void> {
  if (folders.length > 0) yield { names: [], transactions: false, folders };
}

/** Afterwards `wal` has all that there is of these segments, on every timeline. */
export function needListed(inventory: Inventory, first: number, last: number): WalQuery<void> {
  return needFolders(unlistedBetween(inventory, first, last));
}

export function* needScans(inventory: Inventory, names: string[]): WalQuery<void> {
  const lacking = names.filter((name) => !inventory.scans.has(name));
  if (lacking.length > 0) yield { names: lacking, transactions: false };
}

/** Null for a segment that cannot be read. */
export function* scanOf(inventory: Inventory, name: string): WalQuery<Scan | null> {
  yield* needScans(inventory, [name]);
  const scan = inventory.scans.get(name);
  return scan && 'summary' in scan ? scan : null;
}

/** In WAL order. */
export function* transactionsOf(inventory: Inventory, name: string): WalQuery<TransactionEnd[]> {
  if (!(yield* scanOf(inventory, name))?.summary.transactions) return [];
  if (!inventory.transactions.has(name)) yield { names: [name], transactions: true };
  return inventory.transactions.get(name) ?? [];
}

/** `isOwned` says that a transaction wrote the record. */
type IndexedRecord = RecordPosition & { isOwned: boolean };

function* recordsIn(index: RecordIndex, start: Lsn): Generator<IndexedRecord, void, void> {
  for (let at = 0; at < index.length; at += 3)
    yield { lsn: start + BigInt(index[at]!), end: start + BigInt(index[at + 1]!), isOwned: index[at + 2] === 1 };
}

/** The records that end in a segment, in WAL order. */
export function* recordsOf(inventory: Inventory, name: string): WalQuery<Iterable<IndexedRecord>> {
  if (!inventory.indexes.has(name)) yield { names: [name], transactions: true };
  const { segmentSize } = inventory.system;
  const start = segmentStart(parseSegmentName(name, segmentSize).segment, segmentSize);
  return recordsIn(inventory.indexes.get(name) ?? new Int32Array(), start);
}

export function lineageTo(inventory: Inventory, timeline: number): Lineage {
  return lineageOf(timeline, inventory.histories.get(timeline) ?? []);
}

/** Those that have a history file or a backup, ascending. */
export function knownTimelines({ histories, backups }: Inventory): number[] {
  return [...new Set([...histories.keys(), ...backups.map(({ timeline }) => timeline)])].sort((a, b) => a - b);
}
