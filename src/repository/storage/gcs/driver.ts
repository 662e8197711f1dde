import { randomBytes } from 'node:crypto';
import { text } from 'node:stream/consumers';
import type { RepositoryConfig } from '../../../config/types';
import { mapLimited } from '../../../system/async';
import type { Page } from '../network/bucket-folder';
import type { Driver, Listing, Outcome, Upload } from '../network/driver';
import { md5Of, rangeHeader, receive } from '../network/http';
import type { RetryPolicy } from '../network/requests';
import type { Range } from '../storage';
import { Bucket, type GcsObject, IF_ABSENT, ifTaken } from './bucket';
import { type GcsConnection, isRefusal, jsonOf } from './client';
import { beginUpload } from './resumable';

type Send = GcsConnection['send'];

interface GcsPage {
  items?: GcsObject[];
  prefixes?: string[];
  nextPageToken?: string;
}

const LISTED = 'kind,nextPageToken,prefixes,items(name,size,timeCreated)';

/** Every class of Google's can be read at once, so no object is cold. */
export class GcsDriver implements Driver {
  readonly place: string;
  readonly isConditional = true;
  readonly whenMissing = 'Check the bucket and the prefix.';
  private readonly bucket: Bucket;
  private readonly bulkClass?: string;

  constructor(repository: RepositoryConfig, folder: string, policy?: RetryPolicy) {
    this.bucket = new Bucket(repository, folder, policy);
    this.place = this.bucket.place;
    this.bulkClass = repository.gcs?.storageClass;
  }

  get(key: string, range?: Range): Promise<Buffer | null> {
    const request = { path: `/download${this.bucket.pathOf(key)}`, query: { alt: 'media' } };
    return this.bucket.ask('read', key, async (send) => {
      try {
        const stream = await send({ ...request, method: 'GET', headers: range && { range: rangeHeader(range) } });
        const {
          'content-length': length,
          'content-range': contentRange,
          'x-goog-generation': generation,
        } = stream.headers;
        if (generation) return await receive(key, { stream, length: Number(length), contentRange }, range);
        stream.destroy();
        throw new Error('the answer holds no object');
      } catch (error) {
        if (range && isRefusal(error, 416)) return Buffer.alloc(0);
        return this.unlessAbsent(send, key, error);
      }
    });
  }

  list(prefix: string, shallow: boolean): Promise<Listing> {
    const delimiter = shallow ? '/' : undefined;
    return this.bucket.list(prefix, (pageToken) =>
      this.bucket.ask('list', prefix, (send) => this.page(send, prefix, { delimiter, pageToken })),
    );
  }

  put(key: string, data: Uint8Array, isBulk: boolean): Promise<Outcome> {
    const storageClass = isBulk ? this.bulkClass : undefined;
    return this.bucket.ask('write', key, (send) =>
      this.insert(send, key, data, IF_ABSENT, storageClass).then((): Outcome => 'created', ifTaken),
    );
  }

  begin(key: string, isBulk: boolean): Promise<Upload> {
    return beginUpload(this.bucket, key, isBulk ? this.bulkClass : undefined);
  }

  async remove(keys: string[]): Promise<void> {
    await mapLimited(keys, 16, (key) =>
      this.bucket.ask('remove', key, (send) =>
        send({ method: 'DELETE', path: this.bucket.pathOf(key) }).then(text, (error: unknown) =>
          this.unlessAbsent(send, key, error),
        ),
      ),
    );
  }

  /** Versions are no protection here: whoever may delete an object may delete its versions. */
  overwrite(key: string, data: Uint8Array): Promise<void> {
    return this.bucket.ask('overwrite', key, (send) => this.insert(send, key, data, {}));
  }

  private async page(send: Send, prefix: string, more: Record<string, string | undefined>): Promise<Page> {
    const query = { prefix: this.bucket.nameOf(prefix), fields: LISTED, ...more };
    const page = await jsonOf<GcsPage>(await send({ method: 'GET', path: this.bucket.objects, query }), 'objects');
    const objects = (page.items ?? []).map(({ name, size = 0, timeCreated }) => ({
      key: name,
      size: Number(size),
      modifiedAt: Date.parse(timeCreated),
    }));
    return { objects, prefixes: page.prefixes ?? [], next: page.nextPageToken };
  }

  /** A missing bucket gives a 404 too, and so may a proxy. Where the words do not tell which it is, a listing does. */
  private async unlessAbsent(send: Send, key: string, error: unknown): Promise<null> {
    if (!isRefusal(error, 404)) throw error;
    if (error.message.startsWith('No such object')) return null;
    const { objects, next } = await this.page(send, key, {});
    if (!objects.some((object) => object.key === this.bucket.nameOf(key)) && (objects.length > 0 || !next)) return null;
    throw new Error('the store lists the object, and answers 404 for it');
  }

  /** Google compares the hash with what has arrived. */
  private async insert(send: Send, key: string, data: Uint8Array, query: object, storageClass?: string): Promise<void> {
    const boundary = randomBytes(16).toString('hex');
    const about = JSON.stringify({ name: this.bucket.nameOf(key), md5Hash: md5Of(data), storageClass });
    const section = (type: string): string => `--${boundary}\r\nContent-Type: application/${type}\r\n\r\n`;
    const answer = await send({
      method: 'POST',
      path: `/upload${this.bucket.objects}`,
      query: { uploadType: 'multipart', ...query },
      headers: { 'content-type': `multipart/related; boundary=${boundary}` },
      body: [
        Buffer.from(`${section('json')}${about}\r\n${section('octet-stream')}`),
        data,
        Buffer.from(`\r\n--${boundary}--\r\n`),
      ],
    });
    await jsonOf(answer, 'object');
  }
}
