import { nameOn, segmentsOn } from '../../history/follow-wal';
import {
  type Inventory,
  lineageTo,
  needFolders,
  needScans,
  type Scan,
  scanOf,
  segmentsOfFolder,
  transactionsOf,
  unlistedBetween,
  type WalQuery,
} from '../../history/inventory';
import type { RecordPosition, TransactionEnd } from '../../postgres/wal/types';
import { plural, printable } from '../../text/format';
import type { Target } from '../../text/target';
import { targetUnreachable } from './refusal';

/** The record that an xid or a mark names, and the timeline along which it was found. */
export interface Found {
  timeline: number;
  record: RecordPosition | TransactionEnd;
}

const BATCH = 64;
const MARKS_SHOWN = 8;

/** Looks through each lineage from its end backwards, so the newest match on the first lineage that has one wins. */
function* search(
  inventory: Inventory,
  timelines: number[],
  look: (name: string, scan: Scan) => WalQuery<Found['record'] | undefined>,
): WalQuery<Found | null> {
  const seen = new Set<string>();
  for (const timeline of timelines) {
    const lineage = lineageTo(inventory, timeline);
    const folders = unlistedBetween(inventory, 0, Infinity).sort(
      (a, b) => parseInt(b.slice(8), 16) - parseInt(a.slice(8), 16),
    );
    // The archive is listed no further back than it is searched, in steps that double.
    for (let step = 1; ; step *= 2) {
      const floor = folders[0] === undefined ? -1 : segmentsOfFolder(inventory, folders[0])[1];
      const names = segmentsOn(inventory, lineage).flatMap((segment) =>
        segment > floor ? nameOn(inventory, lineage, segment) : [],
      );
      const unseen = names.filter((name) => !seen.has(name)).reverse();
      for (const [index, name] of unseen.entries()) {
        seen.add(name);
        if (!inventory.scans.has(name))
          yield* needScans(inventory, unseen.slice(index, index + Math.min(index + 2, BATCH)));
        const scan = yield* scanOf(inventory, name);
        const record = scan && (yield* look(name, scan));
        if (record) return { timeline, record };
      }
      if (folders.length === 0) break;
      yield* needFolders(folders.splice(0, step));
    }
  }
  return null;
}

export function* searchTransaction(inventory: Inventory, timelines: number[], xid: number): WalQuery<Found | null> {
  return yield* search(inventory, timelines, function* (name, { summary: { transactions } }) {
    if (!transactions || xid < transactions.minXid || xid > transactions.maxXid) return undefined;
    return (yield* transactionsOf(inventory, name)).findLast((end) => end.xid === xid && end.kind !== 'prepare');
  });
}

export function* findRecord(
  inventory: Inventory,
  timelines: number[],
  target: Extract<Target, { kind: 'xid' | 'name' }>,
): WalQuery<Found> {
  const marks = new Set<string>();
  const found =
    target.kind === 'xid'
      ? yield* searchTransaction(inventory, timelines, target.xid)
      : // eslint-disable-next-line require-yield
        yield* search(inventory, timelines, function* (_, { summary }) {
          const events = summary.events.filter((event) => event.kind === 'mark').reverse();
          for (const { name } of events) marks.add(name);
          return events.find(({ name }) => name === target.name);
        });
  if (found) return found;

  const unreadable = [...inventory.scans.values()].filter((scan) => scan && 'problem' in scan).length;
  const doubt = unreadable > 0 ? `, of which ${plural(unreadable, 'segment')} cannot be read` : '';
  if (target.kind === 'xid') {
    const hint =
      'Only a top-level transaction that wrote something is there. "pgtide changes" lists the destructive ones.';
    throw targetUnreachable(target, `no commit or abort of it is in the archived WAL${doubt}`, hint);
  }
  const known = [...marks].slice(0, MARKS_SHOWN).map((name) => `"${printable(name)}"`);
  const hint =
    known.length > 0 ? `The newest marks are ${known.join(', ')}.` : 'There are no marks; "pgtide mark" makes one.';
  throw targetUnreachable(target, `no such mark is in the archived WAL${doubt}`, hint);
}
