// The old content of what a rewind overwrites lies in one file, the pack, in chunks that each have a checksum.
import { constants } from 'node:fs';
import { refused } from '../../errors';
import { hashOf } from '../../history/scan-task';
import { PAGE, type Run } from '../../repository/backup-format/pages';
import type { Task } from '../../system/pool';
import { readFully } from '../../system/read-fully';
import { withFile, writeFully } from '../files/tasks';

const CHUNK = 2 ** 20;
const buffer = Buffer.allocUnsafeSlow(CHUNK);

export interface Chunk {
  /** Where it lies in the pack. */
  at: number;
  length: number;
  pieces: { path: string; position: number; length: number }[];
}

/** Lays these pages out in the pack. A saved rewind depends on this layout, so it never changes. Pure. */
export function planChunks(files: { path: string; size: number; runs: Run[] }[]): Chunk[] {
  const chunks: Chunk[] = [];
  for (const { path, size, runs } of files) {
    for (const { page, count } of runs) {
      const end = Math.min((page + count) * PAGE, size);
      for (let position = page * PAGE; position < end; position += CHUNK) {
        const length = Math.min(end - position, CHUNK);
        let chunk = chunks.at(-1);
        if (!chunk || chunk.length + length > CHUNK)
          chunks.push((chunk = { at: chunk ? chunk.at + chunk.length : 0, length: 0, pieces: [] }));
        chunk.pieces.push({ path, position, length });
        chunk.length += length;
      }
    }
  }
  return chunks;
}

interface Input {
  pgdata: string;
  pack: string;
  chunk: Chunk;
}

function eachPiece(
  { pgdata, chunk }: Input,
  flags: number,
  work: (fd: number, data: Buffer, position: number) => void,
): void {
  let at = 0;
  for (const { path, position, length } of chunk.pieces)
    withFile(`${pgdata}/${path}`, flags, (fd) => work(fd, buffer.subarray(at, (at += length)), position));
}

/** Gives the chunk's checksum. */
export const saveChunk: Task<Input, string> = {
  name: 'saveChunk',
  run(input) {
    eachPiece(input, constants.O_RDONLY, (fd, data, position) => {
      if (readFully(fd, data, position) < data.length) throw new Error('it was cut short while it was being saved');
    });
    const bytes = buffer.subarray(0, input.chunk.length);
    withFile(input.pack, constants.O_WRONLY, (fd) => writeFully(fd, bytes, input.chunk.at));
    return hashOf(bytes);
  },
};

/** Checks a chunk and, with `writes`, puts its pages back. */
export const returnChunk: Task<Input & { checksum: string; writes: boolean }, void> = {
  name: 'returnChunk',
  run(input) {
    const { pack, chunk, checksum, writes } = input;
    const read = withFile(pack, constants.O_RDONLY, (fd) => readFully(fd, buffer.subarray(0, chunk.length), chunk.at));
    if (hashOf(buffer.subarray(0, read)) !== checksum) {
      const hint = 'To go to the moment before that recovery, run "pgtide restore".';
      throw refused(`The saved pages in ${pack} are damaged, so the old data cannot be put back.`, hint);
    }
    if (writes) eachPiece(input, constants.O_WRONLY, writeFully);
  },
};
