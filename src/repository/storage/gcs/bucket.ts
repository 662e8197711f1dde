import type { RepositoryConfig } from '../../../config/types';
import { BucketFolder } from '../network/bucket-folder';
import type { Outcome } from '../network/driver';
import { Requests, type RetryPolicy } from '../network/requests';
import { type GcsConnection, GcsService, isRefusal } from './client';

/** An object, as the API describes it. Numbers come as text. */
export interface GcsObject {
  name: string;
  size?: string;
  timeCreated: string;
  md5Hash?: string;
}

/** Generation 0 stands for "no such object". */
export const IF_ABSENT = { ifGenerationMatch: '0' };

export function ifTaken(error: unknown): Outcome {
  if (isRefusal(error, 412)) return 'exists';
  throw error;
}

/** One folder of a bucket, as the JSON API addresses it. */
export class Bucket extends BucketFolder {
  /** The path of all the bucket's objects. */
  readonly objects: string;
  private readonly requests: Requests<GcsConnection>;

  constructor({ place, gcs = {} }: RepositoryConfig, folder: string, policy?: RetryPolicy) {
    super(place, folder);
    this.objects = `/storage/v1/b/${encodeURIComponent(this.bucket)}/o`;
    this.requests = new Requests(this.place, new GcsService(gcs), policy);
  }

  pathOf(key: string): string {
    return `${this.objects}/${encodeURIComponent(this.nameOf(key))}`;
  }

  ask<T>(verb: string, key: string, request: (send: GcsConnection['send']) => Promise<T>): Promise<T> {
    return this.requests.ask(verb, key, ({ send }) => request(send));
  }
}
