import { randomBytes } from 'node:crypto';
import type { Readable } from 'node:stream';
import type { BlobHierarchyListSegment, BlobItem, BlockBlobClient } from '@azure/storage-blob';
import { isColdClass } from '../../../config/stores';
import type { RepositoryConfig } from '../../../config/types';
import { mapLimited } from '../../../system/async';
import { ColdObject } from '../errors';
import { BucketFolder } from '../network/bucket-folder';
import type { Driver, Listing, Outcome, Upload } from '../network/driver';
import { md5Of, receive } from '../network/http';
import { Requests, type RetryPolicy } from '../network/requests';
import { UploadSpoilt } from '../network/upload';
import type { Range, StoredObject } from '../storage';
import { type AzureConnection, AzureService, codeOf } from './client';

const IF_ABSENT = { ifNoneMatch: '*' };

/** With a hierarchical namespace, a folder is listed as a blob. */
function objectOf({ name, properties, metadata }: BlobItem): StoredObject[] {
  if (metadata?.hdi_isfolder === 'true') return [];
  const { contentLength: size = 0, lastModified, accessTier } = properties;
  return [{ key: name, size, modifiedAt: lastModified.getTime(), ...(isColdClass(accessTier) && { isCold: true }) }];
}

/** A proxy's own "201 Created" has no request id. */
function confirmed({ requestId }: { requestId?: string }): Outcome {
  if (!requestId) throw new Error('the store did not confirm the write');
  return 'created';
}

function ifTaken(error: unknown): Outcome {
  if (codeOf(error) === 'BlobAlreadyExists' || codeOf(error) === 'ConditionNotMet') return 'exists';
  throw error;
}

function unlessAbsent(error: unknown): null {
  if (codeOf(error) === 'BlobNotFound') return null;
  throw error;
}

/** Block blobs. Azure itself discards the blocks of an unfinished upload, after a week. */
export class AzureDriver implements Driver {
  readonly place: string;
  readonly isConditional = true;
  readonly whenMissing = 'Check the account, the container and the prefix.';
  private readonly folder: BucketFolder;
  private readonly requests: Requests<AzureConnection>;
  private readonly bulkTier?: string;

  constructor({ place, azure = {} }: RepositoryConfig, folder: string, policy?: RetryPolicy) {
    this.folder = new BucketFolder(place, folder);
    this.place = this.folder.place;
    this.requests = new Requests(this.place, new AzureService(this.folder.bucket, azure), policy);
    this.bulkTier = azure.storageClass;
  }

  get(key: string, range?: Range): Promise<Buffer | null> {
    return this.ask('read', key, async (blob) => {
      try {
        const answer = await blob.download(range?.offset, range && Math.max(range.length, 1), { maxRetryRequests: 0 });
        const { readableStreamBody, contentLength: length, contentRange } = answer;
        return await receive(key, { stream: readableStreamBody as Readable, length, contentRange }, range);
      } catch (error) {
        if (codeOf(error) === 'InvalidRange') return Buffer.alloc(0);
        if (codeOf(error) === 'BlobArchived' || codeOf(error) === 'BlobBeingRehydrated')
          throw new ColdObject(`${this.place}/${key}`, 'az storage blob set-tier');
        return unlessAbsent(error);
      }
    });
  }

  list(prefix: string, shallow: boolean): Promise<Listing> {
    const options = { prefix: this.folder.nameOf(prefix), includeMetadata: true };
    return this.folder.list(prefix, (continuationToken) =>
      this.requests.ask('list', prefix, async ({ container }) => {
        const listing = shallow ? container.listBlobsByHierarchy('/', options) : container.listBlobsFlat(options);
        for await (const { containerName, segment, continuationToken: next } of listing.byPage({ continuationToken })) {
          // A proxy's empty "200 OK" must not pass for an empty folder.
          if (!containerName) break;
          const prefixes = (segment as BlobHierarchyListSegment).blobPrefixes?.map(({ name }) => name) ?? [];
          return { objects: segment.blobItems.flatMap(objectOf), prefixes, next };
        }
        throw new Error('the answer is not a listing');
      }),
    );
  }

  put(key: string, data: Uint8Array, isBulk: boolean): Promise<Outcome> {
    const options = {
      conditions: IF_ABSENT,
      tier: isBulk ? this.bulkTier : undefined,
      // Azure compares it with what has arrived.
      blobHTTPHeaders: { blobContentMD5: Buffer.from(md5Of(data), 'base64') },
    };
    return this.ask('write', key, (blob) => blob.upload(data, data.length, options).then(confirmed, ifTaken));
  }

  begin(key: string, isBulk: boolean): Promise<Upload> {
    // All the ids of a blob must be of one length, and those of two uploads must differ.
    const own = randomBytes(8).toString('hex');
    const idOf = (number: number): string => Buffer.from(own + String(number).padStart(5, '0')).toString('base64');
    const send: Upload['send'] = async (number, piece) => {
      const options = { transactionalContentMD5: Buffer.from(md5Of(piece), 'base64') };
      await this.ask('write', key, (blob) => blob.stageBlock(idOf(number), piece, piece.length, options));
    };
    const complete: Upload['complete'] = async (last, piece, earlier) => {
      await send(last, piece);
      await earlier;
      const ids = Array.from({ length: last + 1 }, (_, number) => idOf(number));
      const options = { conditions: IF_ABSENT, tier: isBulk ? this.bulkTier : undefined };
      return this.ask('write', key, (blob) =>
        blob.commitBlockList(ids, options).then(confirmed, (error: unknown) => {
          if (codeOf(error) !== 'InvalidBlockList') return ifTaken(error);
          throw new UploadSpoilt(`${this.place}/${key}`, 'its blocks have gone');
        }),
      );
    };
    return Promise.resolve({ lanes: 3, send, complete, abort: () => Promise.resolve() });
  }

  async remove(keys: string[]): Promise<void> {
    await mapLimited(keys, 16, (key) => this.ask('remove', key, (blob) => blob.delete().catch(unlessAbsent)));
  }

  async overwrite(key: string, data: Uint8Array): Promise<void> {
    await this.ask('overwrite', key, (blob) => blob.upload(data, data.length));
  }

  readonly versions: Driver['versions'] = {
    current: (key) => this.ask('look at', key, async (blob) => (await blob.getProperties()).versionId),
    remove: async (key, version) => {
      await this.ask('remove', key, (blob) => blob.withVersion(version).delete().catch(unlessAbsent));
    },
  };

  private ask<T>(verb: string, key: string, request: (blob: BlockBlobClient) => Promise<T>): Promise<T> {
    return this.requests.ask(verb, key, ({ container }) =>
      request(container.getBlockBlobClient(this.folder.nameOf(key))),
    );
  }
}
