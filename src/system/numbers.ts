import { closeSync, openSync, readSync, unlinkSync, writeSync } from 'node:fs';

const PAGE_NUMBERS = 512;
const PAGES_HELD = 256;

interface Page {
  number: number;
  values: Float64Array;
  isDirty: boolean;
}

/** A list of any number of numbers, of which a megabyte is in memory. The rest lies in a file that has no name. */
export class Numbers {
  private readonly pages: (Page | undefined)[] = [];
  private readonly file: number;
  length = 0;

  /** `path` is used for a moment only. */
  constructor(path: string) {
    this.file = openSync(path, 'w+', 0o600);
    unlinkSync(path);
  }

  /** Gives its index. */
  push(value: number): number {
    this.set(this.length, value);
    return this.length - 1;
  }

  get(index: number): number {
    return this.pageOf(index).values[index % PAGE_NUMBERS]!;
  }

  set(index: number, value: number): void {
    const page = this.pageOf(index);
    page.values[index % PAGE_NUMBERS] = value;
    page.isDirty = true;
    this.length = Math.max(this.length, index + 1);
  }

  close(): void {
    closeSync(this.file);
  }

  private pageOf(index: number): Page {
    const number = Math.floor(index / PAGE_NUMBERS);
    const page = (this.pages[number % PAGES_HELD] ??= {
      number: -1,
      values: new Float64Array(PAGE_NUMBERS),
      isDirty: false,
    });
    if (page.number === number) return page;
    const { byteLength } = page.values;
    for (let at = 0; page.isDirty && at < byteLength;)
      at += writeSync(this.file, page.values, at, byteLength - at, page.number * byteLength + at);
    readSync(this.file, page.values.fill(0), 0, byteLength, number * byteLength);
    return Object.assign(page, { number, isDirty: false });
  }
}
