import { FRAME_TARGET } from '../../repository/backup-format/frames';
import type { ListedFile } from './listing';
import { PAGE, type Run } from '../../repository/backup-format/pages';

// A part is what an interruption loses, and its index is what a backup or restore holds in memory.
const PART_BYTES = 256 * 2 ** 20;
const PART_FILES = 2048;
const AIM_FOR_PARTS = 10_000;

/** Groups neighbouring files into parts. A file is never split, so that each part is a tar by itself. */
export function planParts(files: ListedFile[]): ListedFile[][] {
  const limit = Math.max(PART_BYTES, totalSize(files) / AIM_FOR_PARTS);
  const parts: ListedFile[][] = [];
  let bytes = 0;
  for (const file of files) {
    const part = parts.at(-1);
    const fits = part && part.length < PART_FILES && bytes + file.size <= limit;
    if (fits) part.push(file);
    else parts.push([file]);
    bytes = (fits ? bytes : 0) + file.size;
  }
  return parts;
}

export function totalSize(files: { size: number }[]): number {
  return files.reduce((sum, { size }) => sum + size, 0);
}

/** A range of one entry's bytes. */
export interface EntryRange<T> {
  entry: T;
  start: number;
  length: number;
}

/** Cuts a part's entries into frames. Only an entry larger than a frame's target is split. Of one with `only`, just those pages. */
export function planFrames<T extends { path: string; size: number; only?: Run[] }>(entries: T[]): EntryRange<T>[][] {
  const frames: EntryRange<T>[][] = [];
  let filled = FRAME_TARGET;
  for (const entry of entries) {
    for (const { page, count } of entry.only ?? [{ page: 0, count: Infinity }]) {
      const end = Math.min((page + count) * PAGE, entry.size);
      for (let start = page * PAGE; start === 0 || start < end; start += FRAME_TARGET) {
        if (filled >= FRAME_TARGET) {
          frames.push([]);
          filled = 0;
        }
        const length = Math.min(end - start, FRAME_TARGET);
        frames.at(-1)!.push({ entry, start, length });
        // A header and padding, roughly.
        filled += length + 1024 + 3 * entry.path.length;
      }
    }
  }
  return frames;
}
