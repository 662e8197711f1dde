import type { S3Client } from '@aws-sdk/client-s3';
import type { RepositoryConfig } from '../../../config/types';
import { BucketFolder } from '../network/bucket-folder';
import type { Outcome } from '../network/driver';
import { Requests, RETRY_POLICY, type RetryPolicy } from '../network/requests';
import { type S3Connection, S3Service } from './client';
import { isNotImplemented, statusOf } from './failures';

/** One folder of an S3 bucket, as the SDK addresses it. */
export class Bucket extends BucketFolder {
  private readonly requests: Requests<S3Connection>;
  /** False once the store has answered that it does not implement the condition. */
  private takesCondition = true;

  constructor({ place, s3 = {} }: RepositoryConfig, folder: string, policy?: RetryPolicy) {
    super(place, folder);
    const attempts = Number(process.env.AWS_MAX_ATTEMPTS) || RETRY_POLICY.attempts;
    this.requests = new Requests(this.place, new S3Service(s3), policy ?? { ...RETRY_POLICY, attempts });
  }

  at(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.bucket, Key: this.nameOf(key) };
  }

  below(prefix: string): { Bucket: string; Prefix: string } {
    return { Bucket: this.bucket, Prefix: this.nameOf(prefix) };
  }

  ask<T>(verb: string, key: string, request: (client: S3Client) => Promise<T>): Promise<T> {
    return this.requests.ask(verb, key, ({ client }) => request(client));
  }

  /** `write` gets the value of `If-None-Match`, unless the store rejects that. */
  conditionally(key: string, write: (client: S3Client, condition?: '*') => Promise<unknown>): Promise<Outcome> {
    return this.ask('write', key, async (client) => {
      try {
        if (this.takesCondition) return await write(client, '*').then(() => 'created' as const);
      } catch (error) {
        if (statusOf(error) === 412 || statusOf(error) === 304) return 'exists';
        if (!isNotImplemented(error)) throw error;
        this.takesCondition = false;
      }
      await write(client);
      return 'created';
    });
  }
}
