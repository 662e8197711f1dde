import { PgtideError } from '../errors';
import type { Frame } from '../repository/backup-format/extents';
import { openFrame } from '../repository/backup-format/frames';
import { readManifest } from '../repository/backup-format/manifest';
import { checksumOf, indexKey, objectSizes, partKey } from '../repository/backup-format/objects';
import { readIndex } from '../repository/backup-format/part-index';
import { backupFolder, type BackupRecord, backupRecordKey } from '../repository/backups';
import { unseal } from '../repository/cipher';
import { damaged, damageIn } from '../repository/damaged';
import { verdictKey } from '../repository/records/verdicts';
import { decodeRecord, type Store } from '../repository/store';
import { fileNameOf, unpackWal } from '../repository/wal';
import { mapLimited } from '../system/async';
import type { JobControl } from '../system/job-control';

const READ_SIZE = 8 * 2 ** 20;
const WAL_IN_MEMORY = 64 * 2 ** 20;

/** Throws if an object's content is damaged. */
type Check = (content: Buffer, key: string) => void;

function checkRecord(content: Buffer, key: string): void {
  if (key.endsWith('.json')) decodeRecord(content, key, () => null);
}

function checkSum(expected: string): Check {
  return (content, key) => {
    if (checksumOf(content) !== expected) throw damaged(key, 'its checksum does not match');
  };
}

/** Neighbouring frames, in groups that one read fetches. */
function inReads(frames: Frame[]): Frame[][] {
  const reads: Frame[][] = [];
  for (const frame of frames) {
    const last = reads.at(-1);
    if (last && frame.offset + frame.length - last[0]!.offset <= READ_SIZE) last.push(frame);
    else reads.push([frame]);
  }
  return reads;
}

/** Copies one system's objects byte for byte. Each is checked on the way, and a damaged one is never stored. */
export class Transfer {
  private segment?: Buffer;

  constructor(
    readonly from: Store,
    readonly to: Store,
    private readonly job: JobControl,
    /** Counts what has been stored. */
    private readonly copied: { objects: number; bytes: number },
  ) {}

  /** How many WAL files to copy at once. */
  get walLanes(): number {
    return Math.min(Math.ceil(WAL_IN_MEMORY / this.from.system.segmentSize), 8);
  }

  /** An object that is sealed whole. False if it has gone since it was listed. */
  async object(key: string, check: Check = checkRecord): Promise<boolean> {
    this.job.signal.throwIfAborted();
    const object = this.from.path(key);
    const stored = await this.from.storage.read(object);
    if (!stored) return false;
    check(unseal(this.from.key, { object, index: 0 }, stored), key);
    await this.to.storage.create(object, stored);
    this.count(key, stored.length);
    this.copied.objects++;
    return true;
  }

  wal(key: string): Promise<boolean> {
    const { system } = this.from;
    const name = fileNameOf({ key });
    return this.object(key, (content) => {
      unpackWal(system, name, content, (this.segment ??= Buffer.allocUnsafeSlow(system.segmentSize)));
    });
  }

  /** Parts, indexes, the manifest, and last the record. What an earlier run stored is kept. */
  async backup(backup: BackupRecord): Promise<void> {
    const { id } = backup;
    const present = await objectSizes(this.to, id);
    const isMissing = (key: string, size?: number): boolean => {
      if (size === undefined || (present.get(key) ?? size) === size) return !present.has(key);
      const message = `${this.to.storage.place}/${this.to.path(key)} has ${present.get(key)} bytes, not ${size}.`;
      throw new PgtideError('damaged', `${message} Remove it, and it is copied again.`);
    };
    const required = async (key: string, check?: Check, size?: number): Promise<void> => {
      if (isMissing(key, size) && !(await this.object(key, check))) throw damaged(key, 'it is missing');
    };
    const { parts } = await readManifest(this.from, backup);
    await mapLimited(parts, 2, async ({ name, index, tar }, at) => {
      const key = partKey({ backup: id, name });
      if (tar && isMissing(key, tar.size)) {
        const { frames } = await readIndex(this.from, id, name, index);
        await this.to.storage.create(this.to.path(key), this.checkedFrames(key, frames), at < parts.length - 1);
        this.copied.objects++;
      }
      await required(indexKey(id, name), checkSum(index.checksum), index.size);
    });
    await required(`${backupFolder(id)}manifest-${backup.manifest}.json`, checkSum(backup.manifest));
    await required(backupRecordKey(id));
    await readManifest(this.to, backup);
    // One that is absent or damaged is made again there.
    await this.object(verdictKey(id)).catch(damageIn);
  }

  private async *checkedFrames(key: string, frames: Frame[]): AsyncGenerator<Buffer> {
    for (const group of inReads(frames)) {
      this.job.signal.throwIfAborted();
      const { offset } = group[0]!;
      const length = group.reduce((sum, frame) => sum + frame.length, 0);
      const bytes = await this.from.storage.read(this.from.path(key), { offset, length });
      if (!bytes) throw damaged(key, 'it is missing');
      for (const frame of group) {
        const stored = bytes.subarray(frame.offset - offset, frame.offset - offset + frame.length);
        openFrame(this.from.key, { object: this.from.path(key), index: frame.number }, stored, frame.checksum);
      }
      this.count(key, length);
      yield bytes;
    }
  }

  private count(key: string, bytes: number): void {
    this.copied.bytes += bytes;
    this.job.progress({ doing: `Copying ${key}`, doneBytes: this.copied.bytes });
  }
}
