// Each function gives the differences that it finds, in words. Pure.
import { exactTime, lsnOf } from './history';
import type { Snapshot } from './snapshot';
import type { Target } from './targets';

type Commit = { xid: number; time: string; lsn: string } | null;

export interface Plan {
  backup: { id: string };
  lastKept: Commit;
  firstLost: Commit;
}

function unequal(what: string, ours: Record<string, unknown>, stock: Record<string, unknown>): string[] {
  const show = (value: unknown) => JSON.stringify(value) ?? 'none';
  return Object.keys({ ...ours, ...stock })
    .filter((key) => show(ours[key]) !== show(stock[key]))
    .map((key) => `${what} ${key}: pgtide has ${show(ours[key])}, stock has ${show(stock[key])}`);
}

export function compareSnapshots(ours: Snapshot, stock: Snapshot, { kind, copying }: Target): string[] {
  const spare = ours.folders.filter((folder) => !stock.folders.includes(folder) && !folder.endsWith(`/${copying}`));
  const filled = Object.entries(ours.tables).filter(([, { unlogged, rows }]) => unlogged && rows > 0);
  // Only the end of a backup can lie within a DROP DATABASE, and then both sides have lost that database.
  const spoilt = kind === 'immediate' ? [] : Object.entries(stock.unreadable);
  return [
    ...unequal('database', ours.databases, stock.databases),
    ...unequal('error in database', ours.unreadable, stock.unreadable),
    ...spoilt.map(([name, error]) => `database ${name}: stock cannot read it, so it was not compared: ${error}`),
    ...unequal('prepared', { transactions: ours.prepared }, { transactions: stock.prepared }),
    ...unequal('table', ours.tables, stock.tables),
    ...spare.map((folder) => `folder ${folder}: only pgtide has it`),
    ...filled.map(([name]) => `unlogged table ${name} is not empty`),
  ];
}

export function checkPlan({ backup, lastKept, firstLost }: Plan, { kind, time, flags }: Target): string[] {
  const isWanted = (commit: NonNullable<Commit>) =>
    kind === 'time' ? exactTime(commit.time) <= time! : exactTime(commit.time) < time!;
  const found = [];
  if (time && firstLost && isWanted(firstLost)) found.push(`plan: the first lost commit is dated ${firstLost.time}`);
  if (time && lastKept && !isWanted(lastKept)) found.push(`plan: the last kept commit is dated ${lastKept.time}`);
  if (lastKept && firstLost && lsnOf(lastKept.lsn) >= lsnOf(firstLost.lsn)) {
    found.push(`plan: it keeps ${lastKept.lsn} and loses ${firstLost.lsn}`);
  }
  if (flags.includes('--backup') && !flags.includes(backup.id)) found.push(`plan: it starts from ${backup.id}`);
  return found;
}
