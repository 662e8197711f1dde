// What the watch for accidents has learnt. The file is disposable: without it, routine work is learnt anew.
import { ownFolder } from '../cluster/context';
import { readRecordFile, writeRecordFile } from '../repository/state-record';
import type { Moment } from '../text/moment';
import type { Occasion } from './routine';

/** Long enough for a weekly job. */
export const REMEMBERED: Moment = 8 * 86_400e6;
const MOST_OF_A_HABIT = 20;

export interface Memory {
  occasions: Occasion[];
  /** Every incident that began by this moment has been told of. Null before the first look. */
  toldUntil: Moment | null;
}

export async function readMemory(home: string): Promise<Memory> {
  return (
    (await readRecordFile<Memory>(ownFolder(home, 'routine.json'))) ?? {
      occasions: [],
      toldUntil: null,
    }
  );
}

export function saveMemory(home: string, memory: Memory): Promise<void> {
  return writeRecordFile(ownFolder(home, 'routine.json'), memory);
}

/** The newest of each habit. Pure. */
export function worthKeeping(occasions: Occasion[], now: Moment): Occasion[] {
  const counts = new Map<string, number>();
  const hasRoom = ({ habit }: Occasion): boolean =>
    counts.set(habit, (counts.get(habit) ?? 0) + 1).get(habit)! <= MOST_OF_A_HABIT;
  return occasions
    .toSorted((a, b) => b.to - a.to)
    .filter((occasion) => now - occasion.to <= REMEMBERED && hasRoom(occasion));
}
