import type { Readable } from 'node:stream';
import {
  DeleteObjectCommand,
  type DeleteObjectCommandInput,
  GetObjectCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  type StorageClass,
} from '@aws-sdk/client-s3';
import { isColdClass } from '../../../config/stores';
import type { RepositoryConfig } from '../../../config/types';
import { mapLimited } from '../../../system/async';
import { ColdObject, StorageDenied } from '../errors';
import type { Driver, Listing, Outcome, Upload } from '../network/driver';
import { md5Of, rangeHeader, receive } from '../network/http';
import type { RetryPolicy } from '../network/requests';
import type { Range } from '../storage';
import { Bucket } from './bucket';
import { isNamed, statusOf } from './failures';
import { beginUpload, sweepUploads } from './multipart';

export class S3Driver implements Driver {
  readonly place: string;
  /** AWS's own files can name an endpoint too, so only trying shows which store this is. */
  readonly isConditional = false;
  readonly whenMissing = 'Check the bucket, the prefix and the endpoint.';
  private readonly bucket: Bucket;
  private readonly bulkClass?: StorageClass;

  constructor(repository: RepositoryConfig, folder: string, policy?: RetryPolicy) {
    this.bucket = new Bucket(repository, folder, policy);
    this.place = this.bucket.place;
    this.bulkClass = repository.s3?.storageClass as StorageClass | undefined;
  }

  get(key: string, range?: Range): Promise<Buffer | null> {
    const input = { ...this.bucket.at(key), Range: range && rangeHeader(range) };
    return this.bucket.ask('read', key, async (client) => {
      try {
        const { Body, ContentLength: length, ContentRange } = await client.send(new GetObjectCommand(input));
        return await receive(key, { stream: Body as Readable, length, contentRange: ContentRange }, range);
      } catch (error) {
        if (isNamed(error, 'NoSuchKey')) return null;
        if (isNamed(error, 'InvalidObjectState'))
          throw new ColdObject(`${this.place}/${key}`, 'aws s3api restore-object');
        if (range && statusOf(error) === 416) return Buffer.alloc(0);
        throw error;
      }
    });
  }

  list(prefix: string, shallow: boolean): Promise<Listing> {
    const input = { ...this.bucket.below(prefix), Delimiter: shallow ? '/' : undefined };
    return this.bucket.list(prefix, (ContinuationToken) =>
      this.bucket.ask('list', prefix, async (client) => {
        const page = await client.send(new ListObjectsV2Command({ ...input, ContinuationToken }));
        // A proxy's empty "200 OK" must not pass for an empty folder.
        if (page.IsTruncated === undefined && page.Name === undefined) throw new Error('the answer is not a listing');
        if (page.IsTruncated && !page.NextContinuationToken)
          throw new Error('the listing is cut short, with no way to go on');
        return {
          objects: (page.Contents ?? []).map(({ Key = '', Size = 0, LastModified, StorageClass }) => ({
            key: Key,
            size: Size,
            modifiedAt: LastModified?.getTime() ?? Date.now(),
            ...(isColdClass(StorageClass) && { isCold: true }),
          })),
          prefixes: (page.CommonPrefixes ?? []).map(({ Prefix = '' }) => Prefix),
          next: page.IsTruncated ? page.NextContinuationToken : undefined,
        };
      }),
    );
  }

  put(key: string, Body: Uint8Array, isBulk: boolean): Promise<Outcome> {
    const StorageClass = isBulk ? this.bulkClass : undefined;
    const input = { ...this.bucket.at(key), Body, ContentMD5: md5Of(Body), StorageClass };
    return this.bucket.conditionally(key, async (client, IfNoneMatch) => {
      const { ETag } = await client.send(new PutObjectCommand({ ...input, IfNoneMatch }));
      if (!ETag) throw new Error('the store did not confirm the write');
    });
  }

  begin(key: string, isBulk: boolean): Promise<Upload> {
    return beginUpload(this.bucket, key, isBulk ? this.bulkClass : undefined);
  }

  /** One request for each key: stores disagree on the checksum that a batch needs, and some have no batches. */
  async remove(keys: string[]): Promise<void> {
    await mapLimited(keys, 16, (key) => this.delete(key));
  }

  sweep(before: number, isKept: (key: string) => boolean): Promise<number> {
    return sweepUploads(this.bucket, before, isKept);
  }

  async overwrite(key: string, Body: Uint8Array): Promise<void> {
    const input = { ...this.bucket.at(key), Body, ContentMD5: md5Of(Body) };
    await this.bucket.ask('overwrite', key, (client) => client.send(new PutObjectCommand(input)));
  }

  readonly versions: Driver['versions'] = {
    current: async (key) => {
      const command = (): HeadObjectCommand => new HeadObjectCommand(this.bucket.at(key));
      const { VersionId } = await this.bucket.ask('look at', key, (client) => client.send(command()));
      return VersionId === 'null' ? undefined : VersionId;
    },
    // A lock in governance mode yields to whoever may bypass it.
    remove: (key, VersionId) =>
      this.delete(key, { VersionId }).catch((error: unknown) => {
        if (!(error instanceof StorageDenied)) throw error;
        return this.delete(key, { VersionId, BypassGovernanceRetention: true }).catch(() => Promise.reject(error));
      }),
  };

  private async delete(key: string, more?: Partial<DeleteObjectCommandInput>): Promise<void> {
    await this.bucket.ask('remove', key, (client) =>
      client.send(new DeleteObjectCommand({ ...this.bucket.at(key), ...more })).catch((error: unknown) => {
        if (!isNamed(error, 'NoSuchKey', 'NoSuchVersion')) throw error;
      }),
    );
  }
}
