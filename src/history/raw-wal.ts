import { readFile } from 'node:fs/promises';
import { PgtideError } from '../errors';
import { damaged } from '../repository/damaged';
import type { Store } from '../repository/store';
import { getTail, walKey } from '../repository/wal';
import { unlessAbsent } from '../system/files';
import type { WalSource } from './inventory';
import type { RawSegment } from './scan-task';

/** A live server recycled the file, or streaming replaced it with a longer one. */
export class WalWentAway extends PgtideError {
  constructor(file: string) {
    super('unavailable', `The WAL file ${file} went away while it was being read.`, 'Try again.');
  }
}

function read(store: Store, { kind, file, tails = [] }: WalSource, known?: Buffer): Promise<Buffer | null> {
  if (kind === 'tail') return getTail(store, tails, known);
  return kind === 'local' ? unlessAbsent(readFile(file)) : store.get(walKey(file));
}

/** `known` is what an earlier call gave for this segment's tails. */
export async function readRaw(store: Store, source: WalSource, known?: Buffer): Promise<RawSegment> {
  const bytes = source.kept ?? (await read(store, source, known));
  if (bytes) return { source, bytes };
  if (source.kind === 'segment') throw damaged(`WAL file ${source.file}`, 'it is missing');
  throw new WalWentAway(source.file);
}
