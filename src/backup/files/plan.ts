import { FRAME_TARGET } from '../../repository/backup-format/frames';
import { PAGE, pageCount, pagesIn, pushRun, type Run } from '../../repository/backup-format/pages';
import type { ListedFile } from './listing';

// A part is what an interruption loses, and its index is what a backup or restore holds in memory.
const PART_BYTES = 256 * 2 ** 20;
export const PART_FILES = 2048;
const AIM_FOR_PARTS = 10_000;
/** A file up to this size is read in one piece, and so is whole even if it is replaced meanwhile. */
export const MAX_RANGE = 2 ** 20;

export function partLimit(totalBytes: number): number {
  return Math.max(PART_BYTES, totalBytes / AIM_FOR_PARTS);
}

/** Groups neighbouring files into parts. A file is never split, so that each part is a tar by itself. */
export function planParts(files: ListedFile[]): ListedFile[][] {
  const limit = partLimit(totalSize(files));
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

/** A range of one entry's bytes; or, with `pages`, just those pages, the first of which is at `start`. */
export interface EntryRange<T> {
  entry: T;
  start: number;
  length: number;
  pages?: Run[];
  /** Its bytes, if they come from a stream. */
  data?: Uint8Array;
}

function rangesOf<T extends { size: number; only?: Run[] }>(entry: T): EntryRange<T>[] {
  const most = entry.size > MAX_RANGE ? FRAME_TARGET : MAX_RANGE;
  const ranges: EntryRange<T>[] = [];
  const isWhole = !entry.only || pagesIn(entry.only) === pageCount(entry.size);
  for (let start = 0; isWhole && (start === 0 || start < entry.size); start += most)
    ranges.push({ entry, start, length: Math.min(entry.size - start, most) });
  for (const run of isWhole ? [] : (entry.only ?? [])) {
    for (let { page } = run; page < run.page + run.count; page++) {
      let range = ranges.at(-1);
      if (!range || range.length >= FRAME_TARGET)
        ranges.push((range = { entry, start: page * PAGE, length: 0, pages: [] }));
      pushRun(range.pages!, page, 1);
      range.length += Math.min(entry.size - page * PAGE, PAGE);
    }
  }
  return ranges;
}

/** With a header and padding, roughly. */
export function roomFor({ entry, length }: EntryRange<{ path: string }>): number {
  return length + 1024 + 3 * entry.path.length;
}

/** Cuts a part's entries into frames. Only an entry larger than `MAX_RANGE` is split. Of one with `only`, just those pages. */
export function planFrames<T extends { path: string; size: number; only?: Run[] }>(entries: T[]): EntryRange<T>[][] {
  const frames: EntryRange<T>[][] = [];
  let filled = FRAME_TARGET;
  for (const range of entries.flatMap(rangesOf)) {
    if (filled >= FRAME_TARGET) {
      frames.push([]);
      filled = 0;
    }
    frames.at(-1)!.push(range);
    filled += roomFor(range);
  }
  return frames;
}
