import {
  AbortMultipartUploadCommand,
  type CompletedPart,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  ListMultipartUploadsCommand,
  ListPartsCommand,
  type StorageClass,
  UploadPartCommand,
} from '@aws-sdk/client-s3';
import { PgtideError } from '../../../errors';
import type { Upload } from '../network/driver';
import { md5Of } from '../network/http';
import { UploadSpoilt } from '../network/upload';
import type { Bucket } from './bucket';
import { isNamed, isNotImplemented, statusOf } from './failures';

const MAX_PIECES = 10_000;

interface Begun {
  key: string;
  UploadId: string | undefined;
}

function unlessGone(error: unknown): null {
  if (isNamed(error, 'NoSuchUpload') || isNotImplemented(error)) return null;
  throw error;
}

async function abort(bucket: Bucket, { key, UploadId }: Begun): Promise<void> {
  await bucket.ask('abort the upload of', key, (client) =>
    client.send(new AbortMultipartUploadCommand({ ...bucket.at(key), UploadId })).catch(unlessGone),
  );
}

export async function beginUpload(bucket: Bucket, key: string, StorageClass?: StorageClass): Promise<Upload> {
  const { UploadId } = await bucket.ask('write', key, (client) =>
    client.send(new CreateMultipartUploadCommand({ ...bucket.at(key), StorageClass })),
  );
  const address = { ...bucket.at(key), UploadId };
  const Parts: CompletedPart[] = [];
  const send: Upload['send'] = async (number, Body) => {
    if (number >= MAX_PIECES) throw new PgtideError('failed', `${key} is too large for one S3 upload.`);
    const input = { ...address, PartNumber: number + 1, Body, ContentMD5: md5Of(Body) };
    const { ETag } = await bucket.ask('write', key, (client) => client.send(new UploadPartCommand(input)));
    Parts[number] = { PartNumber: number + 1, ETag };
  };
  const complete: Upload['complete'] = async (number, piece, earlier) => {
    await send(number, piece);
    await earlier;
    return bucket.conditionally(key, async (client, IfNoneMatch) => {
      // S3 sends "200 OK" before it starts on the work, so only the body shows success.
      const { ETag } = await client
        .send(new CompleteMultipartUploadCommand({ ...address, MultipartUpload: { Parts }, IfNoneMatch }))
        .catch((error: unknown) => {
          throw statusOf(error) === 409 ? new UploadSpoilt(`${bucket.place}/${key}`, 'another got in its way') : error;
        });
      if (!ETag) throw new Error('the store did not confirm the upload');
    });
  };
  return { lanes: 3, send, complete, abort: () => abort(bucket, { key, UploadId }) };
}

/** When its newest piece arrived; 0 if none has. */
async function lastPieceAt(bucket: Bucket, { key, UploadId }: Begun): Promise<number> {
  let newest = 0;
  for (let PartNumberMarker: string | undefined; ;) {
    const input = { ...bucket.at(key), UploadId, PartNumberMarker };
    const page = await bucket.ask('list the parts of', key, (client) =>
      client.send(new ListPartsCommand(input)).catch(unlessGone),
    );
    for (const { LastModified } of page?.Parts ?? []) newest = Math.max(newest, LastModified?.getTime() ?? 0);
    if (!page?.IsTruncated || page.NextPartNumberMarker === PartNumberMarker) return newest;
    PartNumberMarker = page.NextPartNumberMarker;
  }
}

/** The unfinished uploads that began before `before`. */
async function uploadsBefore(bucket: Bucket, before: number): Promise<Begun[]> {
  const uploads: Begun[] = [];
  for (let markers: { KeyMarker?: string; UploadIdMarker?: string } = {}; ;) {
    const page = await bucket.ask('list the uploads in', '', (client) =>
      client.send(new ListMultipartUploadsCommand({ ...bucket.below(''), ...markers })).catch(unlessGone),
    );
    for (const { Key = '', UploadId, Initiated } of page?.Uploads ?? []) {
      if (Initiated && Initiated.getTime() < before) uploads.push({ key: bucket.keyOf(Key), UploadId });
    }
    const next = { KeyMarker: page?.NextKeyMarker, UploadIdMarker: page?.NextUploadIdMarker };
    if (!page?.IsTruncated || JSON.stringify(next) === JSON.stringify(markers)) return uploads;
    markers = next;
  }
}

export async function sweepUploads(bucket: Bucket, before: number, isKept: (key: string) => boolean): Promise<number> {
  let swept = 0;
  for (const upload of await uploadsBefore(bucket, before)) {
    if (isKept(upload.key) || (await lastPieceAt(bucket, upload)) >= before) continue;
    await abort(bucket, upload);
    swept++;
  }
  return swept;
}
