import {
  chmodSync,
  closeSync,
  constants,
  existsSync,
  fchmodSync,
  ftruncateSync,
  lstatSync,
  openSync,
  rmSync,
  writeSync,
} from 'node:fs';
import {
  differingPages,
  HASH,
  hashPages,
  PAGE,
  pageCount,
  type Run,
  withoutRuns,
} from '../../repository/backup-format/pages';
import { type Fetched, unpack } from '../../repository/read-backup/unpack';
import { discard, type Task } from '../../system/pool';
import { readFully } from '../../system/read-fully';
import { unwritable } from './unwritable';

const { O_CREAT, O_NOFOLLOW, O_RDONLY, O_WRONLY } = constants;

/** The most pages that one range of `comparePages` may have. */
export const COMPARE_PAGES = 128;
const compared = Buffer.allocUnsafeSlow(COMPARE_PAGES * PAGE);

export function withFile<T>(path: string, flags: number, work: (fd: number) => T): T {
  try {
    const fd = openSync(path, flags | O_NOFOLLOW, 0o600);
    try {
      return work(fd);
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    throw unwritable(error, path);
  }
}

export function writeFully(fd: number, data: Buffer, position: number): void {
  for (let done = 0; done < data.length;) done += writeSync(fd, data, done, data.length - done, position + done);
}

interface FileToMake {
  path: string;
  size: number;
  mode: number;
  /** Keep what the file already holds. */
  reuse: boolean;
}

/** Makes each file at its final length. Tells for each whether it has content from before. */
export const makeFiles: Task<{ pgdata: string; files: FileToMake[] }, boolean[]> = {
  name: 'makeFiles',
  run: ({ pgdata, files }) =>
    files.map(({ path, size, mode, reuse }) => {
      const full = `${pgdata}/${path}`;
      const before = lstatSync(full, { throwIfNoEntry: false });
      // Writing through a link, hard or symbolic, would change somebody else's file.
      const reused = reuse && before !== undefined && before.isFile() && before.nlink === 1;
      if (reused) chmodSync(full, mode);
      else if (before) rmSync(full, { recursive: reuse });
      withFile(full, O_WRONLY | O_CREAT, (fd) => {
        if (mode !== 0o600) fchmodSync(fd, mode);
        if (size !== (reused ? before.size : 0)) ftruncateSync(fd, size);
      });
      return reused;
    }),
};

export interface RangeToCompare {
  path: string;
  page: number;
  hashes: Uint8Array;
}

/**
 * Gives, for each range, the pages of the file in `folder` that do not have the backup's hashes, or are not there.
 * With `copyTo`, those that do are written to the same place below that folder.
 */
export const comparePages: Task<
  { folder: string; secret: Uint8Array; ranges: RangeToCompare[]; copyTo?: string },
  Run[][]
> = {
  name: 'comparePages',
  run: ({ folder, secret, ranges, copyTo }) =>
    ranges.map(({ path, page, hashes }) => {
      const count = hashes.length / HASH;
      const data = compared.subarray(
        0,
        readIfThere(`${folder}/${path}`, compared.subarray(0, count * PAGE), page * PAGE),
      );
      const actual = new Uint8Array(pageCount(data.length) * HASH);
      hashPages(data, secret, actual);
      const differing = differingPages(hashes, actual);
      for (const same of copyTo === undefined ? [] : withoutRuns([{ page: 0, count }], differing)) {
        const piece = data.subarray(same.page * PAGE, (same.page + same.count) * PAGE);
        withFile(`${copyTo}/${path}`, O_WRONLY, (fd) => writeFully(fd, piece, (page + same.page) * PAGE));
      }
      return differing.map((run) => ({ page: page + run.page, count: run.count }));
    }),
};

function readIfThere(path: string, into: Buffer, position: number): number {
  try {
    return withFile(path, O_RDONLY, (fd) => readFully(fd, into, position));
  } catch (error) {
    if (existsSync(path)) throw error;
    return 0;
  }
}

export const writePieces: Task<{ pgdata: string; fetched: Fetched }, void> = {
  name: 'writePieces',
  run({ pgdata, fetched }) {
    unpack(fetched, ({ path, position }, data) =>
      withFile(`${pgdata}/${path}`, O_WRONLY, (fd) => writeFully(fd, data, position)),
    );
    discard([fetched.bytes]);
  },
};
