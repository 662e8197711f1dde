import { readFile } from 'node:fs/promises';
import { PgtideError } from '../errors';
import { damaged } from '../repository/damaged';
import type { Store } from '../repository/store';
import { walKey } from '../repository/wal';
import { unlessAbsent } from '../system/files';
import type { WalSource } from './inventory';
import type { RawSegment } from './scan-task';

/** A live server recycled the file, or streaming replaced it with a longer one. */
export class WalWentAway extends PgtideError {
  constructor(file: string) {
    super('unavailable', `The WAL file ${file} went away while it was being read.`, 'Try again.');
  }
}

export async function readRaw(store: Store, source: WalSource): Promise<RawSegment> {
  if (source.kept) return { source, bytes: source.kept };
  const bytes =
    source.kind === 'local' ? await unlessAbsent(readFile(source.file)) : await store.get(walKey(source.file));
  if (bytes) return { source, bytes };
  if (source.kind === 'segment') throw damaged(`WAL file ${source.file}`, 'it is missing');
  throw new WalWentAway(source.file);
}
