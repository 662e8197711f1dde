import { PgtideError } from '../../errors';
import { type Extent, type Frame, overlayExtents, type Part } from '../../repository/backup-format/extents';
import { FRAME_TARGET } from '../../repository/backup-format/frames';
import { describePart, type ManifestPart } from '../../repository/backup-format/manifest';
import { checksumOf, indexKey, partKey, storedSize } from '../../repository/backup-format/objects';
import { copyHashes, HASH, PAGE, pageCount, type Run } from '../../repository/backup-format/pages';
import { encodeIndex, type FileEntry, type PartIndex, partsOf } from '../../repository/backup-format/part-index';
import { DOUBTED } from '../../repository/backup-format/stamps';
import type { Store } from '../../repository/store';
import { chunks } from '../../system/async';
import type { Pool } from '../../system/pool';
import type { Suspect } from './bad-pages';
import { type Packed, packFrames, type PackSettings, type Slice } from './pack';
import { type EntryRange, planFrames } from './plan';

export const FRAMES_PER_CALL = 8;
// Frames come back through shared memory that is used again and again, which spares the garbage collector.
const SLOT = FRAMES_PER_CALL * FRAME_TARGET + 2 ** 16;
const freeSlots: SharedArrayBuffer[] = [];

/** A file or folder to store. */
export interface PartEntry extends Pick<Slice, 'path' | 'size' | 'mtimeMs' | 'inode' | 'folder' | 'data'> {
  stamp: string | null;
  /** The parent's copy, if only pages that differ are to be stored. */
  previous?: FileEntry;
  /** If only some pages are to be read. The others are taken to be as in `previous`. */
  only?: Run[];
}

/** What stays in memory of a finished part. */
export interface StoredPart {
  summary: ManifestPart;
  needs: Part[];
  paths: string[];
}

/** The frames that go to a thread together. */
export interface PackCall {
  frames: EntryRange<PartEntry>[][];
  /** Its last frame ends the tar. */
  isLast: boolean;
  /** Called once the thread no longer needs the ranges' data. */
  release?: () => void;
}

export interface PartToWrite {
  store: Store;
  id: string;
  name: string;
  settings: PackSettings;
  sources: PartEntry[] | AsyncIterable<PackCall>;
  /** Files that go into the index as the parent has them. */
  unchanged: FileEntry[];
  /** The part with `pg_control`. It keeps the store's usual class, since the backup is proved from it. */
  isLast?: boolean;
  /** Awaited before these bytes are read. */
  beforeRead?: (bytes: number) => Promise<void>;
  /** Called once every frame has been handed to the pool. */
  allStarted?: () => void;
  /** Awaited when a file turns out to be gone. */
  onGone?: () => Promise<void>;
}

export function storedPart(name: string, index: PartIndex, object: ManifestPart['index']): StoredPart {
  return {
    summary: describePart(name, index, object),
    needs: partsOf(index),
    paths: index.files.map(({ path }) => path),
  };
}

function pagesOf({ start, length, pages }: EntryRange<PartEntry>): Run[] {
  return pages ?? [{ page: start / PAGE, count: pageCount(length) }];
}

function sliceOf(range: EntryRange<PartEntry>): Slice {
  const { entry, start, length, pages } = range;
  const { path, size, mtimeMs, inode, folder, previous } = entry;
  const known = previous && copyHashes(previous.hashes, ...pagesOf(range));
  return {
    path,
    size,
    mtimeMs,
    inode,
    folder,
    start,
    length,
    pages,
    known,
    data: range.data ?? entry.data?.subarray(start, start + length),
  };
}

interface ReadFile {
  size: number;
  doubted: boolean;
  hashes: Buffer;
  extents: Extent[];
}

/** A file that is read in one piece may have another `size` than it was listed with. */
function beginFile({ previous, only }: PartEntry, size: number): ReadFile {
  const hashes = Buffer.alloc(pageCount(size) * HASH);
  if (only) previous?.hashes.copy(hashes);
  return { size, doubted: false, hashes, extents: [] };
}

/** Gathers what the threads report, frame by frame and in order. */
class IndexBuilder {
  readonly frames: Frame[] = [];
  readonly vanished: string[] = [];
  readonly suspects: Suspect[] = [];
  private readonly read = new Map<PartEntry, ReadFile>();

  constructor(private readonly part: Part) {}

  add(number: number, cuts: EntryRange<PartEntry>[], packed: Packed): void {
    if (packed.frame) {
      const { bytes, checksum } = packed.frame;
      this.frames.push({ part: this.part, number, offset: this.part.size, length: bytes.length, checksum });
      this.part.size += bytes.length;
    }
    let hashesAt = 0;
    packed.slices.forEach(({ length, gone, runs, offset, suspects }, row) => {
      const { entry } = cuts[row]!;
      if (entry.folder) return;
      if (gone && length === 0) return void this.vanished.push(entry.path);
      const file = this.read.get(entry) ?? beginFile(entry, cuts[row]!.length === entry.size ? length : entry.size);
      this.read.set(entry, file);
      file.doubted ||= gone || suspects.length > 0;
      // The slice's pages are numbered from 0, one after another, wherever in the file each lies.
      let [counted, stored] = [0, 0];
      for (const { page, count } of pagesOf({ ...cuts[row]!, length })) {
        file.hashes.set(packed.hashes.subarray(hashesAt, (hashesAt += count * HASH)), page * HASH);
        for (let run = runs[stored]; run && run.page < counted + count; run = runs[++stored]) {
          const [from, to] = [Math.max(run.page, counted), Math.min(run.page + run.count, counted + count)];
          file.extents.push({ page: page + from - counted, count: to - from, frame: this.frames.at(-1)!, offset });
          offset += (to - from) * PAGE;
          if (to < run.page + run.count) break;
        }
        counted += count;
      }
      this.suspects.push(...suspects);
    });
  }

  /** The pages that were stored, by path. */
  stored(): Map<string, Run[]> {
    return new Map([...this.read].map(([{ path }, { extents }]) => [path, extents]));
  }

  /** The next backup reads a doubted file whole, and so reports its bad pages again. */
  files(): FileEntry[] {
    return [...this.read].map(([{ path, stamp, previous }, { size, doubted, hashes, extents }]) => ({
      path,
      size,
      stamp: doubted ? DOUBTED : stamp,
      hashes,
      extents: previous ? overlayExtents(previous.extents, extents, pageCount(size)) : extents,
    }));
  }
}

/** Views that lie side by side become one, which takes one write. */
function joined(views: Uint8Array[]): Uint8Array[] {
  const all: Uint8Array[] = [];
  for (const view of views) {
    const last = all.at(-1);
    if (last?.buffer !== view.buffer || last.byteOffset + last.length !== view.byteOffset) all.push(view);
    else all[all.length - 1] = new Uint8Array(view.buffer, last.byteOffset, last.length + view.length);
  }
  return all;
}

function callsFor(sources: PartEntry[]): PackCall[] {
  return chunks(planFrames(sources), FRAMES_PER_CALL).map((frames, at, all) => ({
    frames,
    isLast: at === all.length - 1,
  }));
}

/** `onPacked` is called once `builder` has every frame, which is before the tar is durable. */
async function writeTar(input: PartToWrite, pool: Pool, builder: IndexBuilder, onPacked: () => void): Promise<void> {
  const { store, settings, sources } = input;
  const object = store.path(partKey({ backup: input.id, name: input.name }));
  const running: { call: PackCall; first: number; result: Promise<Packed[]> }[] = [];
  const slots = Array.from({ length: pool.size * 4 }, () => freeSlots.pop() ?? new SharedArrayBuffer(SLOT));
  let [started, numbered] = [0, 0];
  let ended = false;

  async function start(call: PackCall): Promise<void> {
    const first = numbered;
    const frames = call.frames.map((ranges, at) => ({
      place: { object, index: numbered++ },
      slices: ranges.map(sliceOf),
      last: call.isLast && at === call.frames.length - 1,
    }));
    await input.beforeRead?.(call.frames.flat().reduce((sum, { length }) => sum + length, 0));
    const result = pool.run(packFrames, {
      ...settings,
      key: store.key,
      frames,
      slot: slots[started++ % slots.length]!,
    });
    result.catch(() => undefined);
    running.push({ call, first, result });
    if (call.isLast) input.allStarted?.();
  }

  async function finishOldest(): Promise<Uint8Array[]> {
    const { call, first, result } = running.shift()!;
    const packed = await result;
    call.release?.();
    if (packed.some(({ slices }) => slices.some(({ gone }) => gone))) await input.onGone?.();
    packed.forEach((frame, at) => builder.add(first + at, call.frames[at]!, frame));
    return joined(packed.flatMap(({ frame }) => frame?.bytes ?? []));
  }

  async function* frames(): AsyncGenerator<Uint8Array> {
    for await (const call of Array.isArray(sources) ? callsFor(sources) : sources) {
      await start(call);
      if (running.length === slots.length) yield* await finishOldest();
    }
    while (running.length > 0) yield* await finishOldest();
    ended = true;
    onPacked();
  }

  // The name is this attempt's alone, so "exists" after a whole upload can only be that upload, repeated by the driver.
  await store.storage
    .create(object, frames(), !input.isLast)
    .finally(() => Promise.allSettled(running.map(({ result }) => result)));
  if (!ended) throw new PgtideError('unavailable', `${object} is already in the repository.`, 'Back up again.');
  freeSlots.push(...slots);
}

/** Stores a part and its index, side by side. A later attempt keeps the part only if it finds both. */
export async function writePart(
  input: PartToWrite,
  pool: Pool,
): Promise<{ part: StoredPart; vanished: string[]; suspects: Suspect[]; stored: Map<string, Run[]> }> {
  const { store, id, name } = input;
  const builder = new IndexBuilder({ backup: id, name, size: 0 });
  const writeIndex = async (): Promise<StoredPart> => {
    const index = { frames: builder.frames, files: [...builder.files(), ...input.unchanged] };
    const bytes = encodeIndex(index);
    await store.put(indexKey(id, name), bytes);
    return storedPart(name, index, { size: storedSize(store, bytes), checksum: checksumOf(bytes) });
  };
  let indexing: Promise<StoredPart> | undefined;
  if (!Array.isArray(input.sources) || input.sources.length > 0) {
    const onPacked = (): void => void (indexing = writeIndex()).catch(() => undefined);
    await writeTar(input, pool, builder, onPacked).finally(() => indexing?.catch(() => undefined));
  } else input.allStarted?.();
  const part = await (indexing ?? writeIndex());
  return { part, vanished: builder.vanished, suspects: builder.suspects, stored: builder.stored() };
}
