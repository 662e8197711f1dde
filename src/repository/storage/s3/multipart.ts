import { createHash } from 'node:crypto';
import {
  AbortMultipartUploadCommand,
  type CompletedPart,
  CreateMultipartUploadCommand,
  ListMultipartUploadsCommand,
  ListPartsCommand,
  UploadPartCommand,
} from '@aws-sdk/client-s3';
import { PgtideError } from '../../../errors';
import type { Bucket } from './bucket';
import { isNamed, isNotImplemented } from './failures';

/** Some stores want every part but the last to be of one size. */
export const PART_SIZE = 8 * 2 ** 20;
const MAX_PARTS = 10_000;
const IN_FLIGHT = 3;

/** The store checks the digest, and a bucket with Object Lock insists on one. */
export function bodyOf(Body: Uint8Array): { Body: Uint8Array; ContentMD5: string } {
  return { Body, ContentMD5: createHash('md5').update(Body).digest('base64') };
}

/** Copies chunks into parts, taking buffers from `spare` while it has any. Only the last part is short, or empty. */
export async function* inParts(
  chunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
  spare: Buffer[],
): AsyncGenerator<Buffer, void> {
  let part: Buffer = Buffer.allocUnsafeSlow(PART_SIZE);
  let filled = 0;
  for await (const chunk of chunks) {
    for (let taken = 0; taken < chunk.length;) {
      if (filled === PART_SIZE) {
        yield part;
        part = spare.pop() ?? Buffer.allocUnsafeSlow(PART_SIZE);
        filled = 0;
      }
      const piece = chunk.subarray(taken, taken + PART_SIZE - filled);
      part.set(piece, filled);
      filled += piece.length;
      taken += piece.length;
    }
  }
  yield part.subarray(0, filled);
}

/** An upload that is under way. Nothing shows under its key until it is completed. */
export class Upload {
  readonly parts: CompletedPart[] = [];
  private readonly sending: Promise<Buffer>[] = [];
  private count = 0;

  constructor(
    private readonly bucket: Bucket,
    readonly key: string,
    private readonly id: string | undefined,
  ) {}

  static async begin(bucket: Bucket, key: string): Promise<Upload> {
    const command = (): CreateMultipartUploadCommand => new CreateMultipartUploadCommand(bucket.at(key));
    return new Upload(bucket, key, (await bucket.ask('write', key, (client) => client.send(command()))).UploadId);
  }

  get address(): { Bucket: string; Key: string; UploadId: string | undefined } {
    return { ...this.bucket.at(this.key), UploadId: this.id };
  }

  /** Starts to send a part. Once enough are in flight it waits for the oldest, and gives that one's buffer back. */
  async add(part: Buffer): Promise<Buffer | undefined> {
    const PartNumber = ++this.count;
    if (PartNumber > MAX_PARTS) throw new PgtideError('failed', `${this.key} is too large for one S3 upload.`);
    const input = { ...this.address, PartNumber, ...bodyOf(part) };
    const sent = this.bucket.ask('write', this.key, async (client) => {
      this.parts[PartNumber - 1] = { PartNumber, ETag: (await client.send(new UploadPartCommand(input))).ETag };
      return part;
    });
    // Its failure is met when its turn comes.
    sent.catch(() => undefined);
    this.sending.push(sent);
    return this.sending.length >= IN_FLIGHT ? this.sending.shift() : undefined;
  }

  async flush(): Promise<void> {
    await Promise.all(this.sending);
  }

  /** Waits for the parts in flight, since one that lands after the abort would be kept. */
  async abort(): Promise<void> {
    await Promise.allSettled(this.sending);
    await this.bucket.ask('abort the upload of', this.key, (client) =>
      client.send(new AbortMultipartUploadCommand(this.address)).catch(unlessGone),
    );
  }

  /** When its newest part arrived; 0 if none has. */
  async lastPartAt(): Promise<number> {
    let newest = 0;
    for (let PartNumberMarker: string | undefined; ;) {
      const input = { ...this.address, PartNumberMarker };
      const page = await this.bucket.ask('list the parts of', this.key, (client) =>
        client.send(new ListPartsCommand(input)).catch(unlessGone),
      );
      for (const { LastModified } of page?.Parts ?? []) newest = Math.max(newest, LastModified?.getTime() ?? 0);
      if (!page?.IsTruncated || page.NextPartNumberMarker === PartNumberMarker) return newest;
      PartNumberMarker = page.NextPartNumberMarker;
    }
  }
}

function unlessGone(error: unknown): null {
  if (isNamed(error, 'NoSuchUpload') || isNotImplemented(error)) return null;
  throw error;
}

/** The unfinished uploads that began before `before`. */
export async function uploadsBefore(bucket: Bucket, before: number): Promise<Upload[]> {
  const uploads: Upload[] = [];
  for (let markers: { KeyMarker?: string; UploadIdMarker?: string } = {}; ;) {
    const page = await bucket.ask('list the uploads in', '', (client) =>
      client.send(new ListMultipartUploadsCommand({ ...bucket.below(''), ...markers })).catch(unlessGone),
    );
    for (const { Key, UploadId, Initiated } of page?.Uploads ?? []) {
      if (Initiated && Initiated.getTime() < before) uploads.push(new Upload(bucket, bucket.relative(Key), UploadId));
    }
    const next = { KeyMarker: page?.NextKeyMarker, UploadIdMarker: page?.NextUploadIdMarker };
    if (!page?.IsTruncated || JSON.stringify(next) === JSON.stringify(markers)) return uploads;
    markers = next;
  }
}
