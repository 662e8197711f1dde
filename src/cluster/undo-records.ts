// One file for each undo, written before its commit. It is what keeps an undo from being applied twice.
import { mkdir, readFile, rm } from 'node:fs/promises';
import { messageOf, PgtideError } from '../errors';
import { parseLsn } from '../postgres/lsn';
import { type Lineage, lineageHolds } from '../postgres/timeline-history';
import { namesIn, syncPath, writeDurably } from '../system/files';
import { ownFolder } from './context';

export interface UndoRecord {
  /** Of the signed request. */
  id: string;
  /** The undo's own transaction, and a position between its first write and its commit. */
  xid: number;
  timeline: number;
  lsn: string;
  /** False until the commit is known to have happened. */
  committed: boolean;
  /** Each with the position of its commit. None where the rows went into a side schema. */
  undone: { xid: number; lsn: string }[];
  /** The tables that `--table` chose; null for all. */
  tables: number[] | null;
  /** The tables that it made again, by their old OIDs. */
  restored: number[];
}

const FOLDER = 'undone';

export async function readUndoRecords(home: string): Promise<UndoRecord[]> {
  const records: UndoRecord[] = [];
  for (const name of (await namesIn(ownFolder(home, FOLDER))).filter((other) => other.endsWith('.json')).sort()) {
    const path = ownFolder(home, FOLDER, name);
    try {
      records.push(JSON.parse(await readFile(path, 'utf8')) as UndoRecord);
    } catch (error) {
      const hint = 'Remove it if you are sure that you will not repeat the undo that it stands for.';
      throw new PgtideError('damaged', `${path} cannot be read: ${messageOf(error)}`, hint);
    }
  }
  return records;
}

export async function saveUndoRecord(home: string, record: UndoRecord): Promise<void> {
  await mkdir(ownFolder(home, FOLDER), { recursive: true, mode: 0o700 });
  await writeDurably(ownFolder(home, FOLDER, `${record.id}.json`), JSON.stringify(record));
  await syncPath(ownFolder(home));
}

export async function removeUndoRecord(home: string, { id }: UndoRecord): Promise<void> {
  await rm(ownFolder(home, FOLDER, `${id}.json`), { force: true });
}

/** The committed undos that are part of a history. Pure. */
export function undosOn(lineage: Lineage, records: UndoRecord[]): UndoRecord[] {
  return records.filter(
    ({ committed, timeline, lsn }) => committed && lineageHolds(lineage, timeline, parseLsn(lsn) + 1n),
  );
}

/**
 * Those that are in force in a table, or with null in any table that `--table` never chose. An undo is out of force for as
 * long as one that takes it back is in force. Pure.
 */
export function inForce(undos: UndoRecord[], table: number | null = null): UndoRecord[] {
  const standing: UndoRecord[] = [];
  for (const undo of undos.toSorted((a, b) => Number(parseLsn(b.lsn) - parseLsn(a.lsn)))) {
    const covers = undo.tables === null || (table !== null && undo.tables.includes(table));
    if (covers && !standing.some(({ undone }) => undone.some(({ xid }) => xid === undo.xid))) standing.push(undo);
  }
  return standing;
}
