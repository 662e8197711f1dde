import { closeSync, constants, fstatSync, openSync } from 'node:fs';
import { hasCode, PgtideError } from '../../errors';
import { relationFile } from '../../postgres/data-files';
import { MAX_FRAME, sealFrame } from '../../repository/backup-format/frames';
import { differingPages, HASH, hashPages, PAGE, pageCount, type Run } from '../../repository/backup-format/pages';
import { fileModeOf, modesOf } from '../../repository/backup-format/paths';
import { padTarEntry, TAR_END, writeTarHeader } from '../../repository/backup-format/tar';
import type { Place, RepositoryKey } from '../../repository/cipher';
import { oneAtATime } from '../../system/async';
import { copyBytes } from '../../system/buffers';
import type { Task } from '../../system/pool';
import { readFully } from '../../system/read-fully';
import { printable } from '../../text/format';
import { type ChecksumRules, findSuspects, type Suspect } from './bad-pages';
import { MAX_RANGE } from './plan';
import { unreadable } from './unreadable';

/** How much a frame's small files may together have grown since they were listed. */
const GROWTH = MAX_FRAME / 2;

/** A folder, or a range of a file whose size was `size` when it was listed. */
export interface Slice {
  path: string;
  size: number;
  start: number;
  length: number;
  mtimeMs: number;
  inode?: number;
  /** If the range is not of one piece: its pages, which are read side by side. */
  pages?: Run[];
  folder?: boolean;
  /** The range's bytes, for a file that is not on disk. */
  data?: Uint8Array;
  /** The parent's hashes of the range, if only pages that differ are to be stored. */
  known?: Uint8Array;
}

export interface PackSettings {
  pgdata: string;
  secret: Uint8Array;
  groupAccess: boolean;
  checksums: ChecksumRules | null;
}

export interface FrameToPack {
  place: Place;
  slices: Slice[];
  /** This frame ends its tar. */
  last: boolean;
}

interface PackInput extends PackSettings {
  key: RepositoryKey;
  frames: FrameToPack[];
  /** Takes the sealed frames, one after another, as far as they fit. */
  slot: SharedArrayBuffer;
}

export interface PackedSlice {
  length: number;
  /** The file was gone. If it spans several frames it is stored all the same, with zeros for what was lost. */
  gone: boolean;
  /** The pages stored, counted among the slice's own. They lie side by side from `offset` of the frame. */
  runs: Run[];
  offset: number;
  suspects: Suspect[];
}

export interface Packed {
  /** Null if there was nothing to store. */
  frame: { bytes: Uint8Array; checksum: bigint } | null;
  slices: PackedSlice[];
  /** Those of every slice's pages, in order. */
  hashes: Uint8Array;
}

const tar = Buffer.allocUnsafeSlow(MAX_FRAME);
const compared = Buffer.allocUnsafeSlow(MAX_RANGE + GROWTH);
const hashes = Buffer.allocUnsafeSlow((MAX_FRAME / 512) * HASH);

const inTurn = oneAtATime();

function openUnlessGone(path: string): number | null {
  try {
    return openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return null;
    throw error;
  }
}

/** Builds one frame in this thread's buffers. */
class Packer {
  end = 0;
  hashesEnd = 0;
  private grown = 0;

  constructor(private readonly settings: PackSettings) {}

  async add(slice: Slice): Promise<PackedSlice> {
    const nothing = { length: 0, gone: false, runs: [], offset: 0, suspects: [] };
    if (slice.folder) {
      await this.header(slice, `${slice.path}/`, 0);
      return nothing;
    }
    if (slice.data) return this.addRange(slice, null);
    const path = `${this.settings.pgdata}/${slice.path}`;
    let fd: number | null = null;
    try {
      fd = openUnlessGone(path);
      if (slice.length < slice.size) return await this.addRange(slice, fd);
      if (fd === null) return { ...nothing, gone: true };
      return await this.addRange(relationFile(slice.path) ? slice : this.asOpened(slice, fd), fd);
    } catch (error) {
      throw unreadable(error, path);
    } finally {
      if (fd !== null) closeSync(fd);
    }
  }

  /** Replay mends a relation of the wrong length, but not a file that was replaced since the listing. */
  private asOpened(slice: Slice, fd: number): Slice {
    const { size, ino } = fstatSync(fd);
    const growth = Math.max(size - slice.size, 0);
    if (this.grown + growth <= GROWTH) {
      this.grown += growth;
      return { ...slice, size, length: size };
    }
    if (ino === slice.inode) return slice;
    const message = `${printable(slice.path)} was replaced by a much larger file during the backup.`;
    throw new PgtideError('unavailable', message, 'Back up again.');
  }

  private async header({ folder, mtimeMs }: Slice, name: string, size: number): Promise<void> {
    const { groupAccess } = this.settings;
    const [type, mode] = folder
      ? (['directory', modesOf(groupAccess).folder] as const)
      : (['file', fileModeOf(name, groupAccess)] as const);
    this.end = await writeTarHeader(tar, this.end, { name, type, size, mode, mtimeMs });
  }

  private async addRange(slice: Slice, fd: number | null): Promise<PackedSlice> {
    const { path, start, length, known } = slice;
    if (!known && start === 0) await this.header(slice, path, slice.size);
    const data = known ? compared.subarray(0, length) : tar.subarray(this.end, this.end + length);
    const { secret, checksums } = this.settings;
    const suspects: Suspect[] = [];
    let at = 0;
    for (const { page, count } of slice.data
      ? []
      : (slice.pages ?? [{ page: start / PAGE, count: pageCount(length) }])) {
      const piece = data.subarray(at, (at += count * PAGE));
      const read = fd === null ? 0 : readFully(fd, piece, page * PAGE);
      piece.fill(0, read);
      if (checksums) suspects.push(...findSuspects(path, page * PAGE, piece.subarray(0, read), checksums));
    }
    if (slice.data) copyBytes(slice.data, data);

    const own = hashes.subarray(this.hashesEnd, (this.hashesEnd += pageCount(length) * HASH));
    hashPages(data, secret, own);

    const runs = known ? differingPages(own, known) : length > 0 ? [{ page: 0, count: pageCount(length) }] : [];
    const pieces = runs.map(({ page, count }) => data.subarray(page * PAGE, (page + count) * PAGE));
    const stored = pieces.reduce((sum, piece) => sum + piece.length, 0);
    if (known && stored > 0) await this.header(slice, `${path}.pages-${start / PAGE}`, stored);
    const offset = this.end;
    if (known) pieces.reduce((at, piece) => at + piece.copy(tar, at), offset);
    this.end = padTarEntry(tar, offset + stored);
    return { length, gone: fd === null && !slice.data, runs, offset, suspects };
  }
}

function copyInto(slot: SharedArrayBuffer, at: number, bytes: Buffer): Uint8Array {
  if (at + bytes.length > slot.byteLength) return new Uint8Array(bytes);
  return copyBytes(bytes, Buffer.from(slot, at, bytes.length));
}

async function pack(input: PackInput): Promise<Packed[]> {
  const packed: Packed[] = [];
  let filled = 0;
  for (const { place, slices: wanted, last } of input.frames) {
    const packer = new Packer(input);
    const slices: PackedSlice[] = [];
    for (const slice of wanted) slices.push(await packer.add(slice));
    const end = packer.end + (last ? TAR_END : 0);
    tar.fill(0, packer.end, end);
    const sealed = end > 0 ? sealFrame(input.key, place, tar.subarray(0, end)) : null;
    const frame = sealed && { ...sealed, bytes: copyInto(input.slot, filled, sealed.bytes) };
    filled += frame?.bytes.length ?? 0;
    packed.push({ frame, slices, hashes: new Uint8Array(hashes.subarray(0, packer.hashesEnd)) });
  }
  return packed;
}

/** Reads, checks, hashes, compresses and seals frames. Calls take turns, since they share the thread's buffers. */
export const packFrames: Task<PackInput, Packed[]> = { name: 'packFrames', run: (input) => inTurn(() => pack(input)) };
