import type { RepositoryConfig } from '../../../config/types';
import type { Range, StoredObject } from '../storage';
import type { RetryPolicy } from './requests';

export type Outcome = 'created' | 'exists';

export interface Listing {
  objects: StoredObject[];
  folders: string[];
}

/** An object that is being stored in pieces. Nothing shows under its key until it is completed. */
export interface Upload {
  /** How many pieces may be on their way at once. */
  readonly lanes: number;
  /** Pieces count from 0, and all but the last have `PIECE_SIZE` bytes. */
  send: (number: number, piece: Buffer) => Promise<void>;
  /** Sends the last piece and, once `earlier` has resolved, stores the object unless its key is taken. */
  complete: (number: number, piece: Buffer, earlier: Promise<unknown>) => Promise<Outcome>;
  abort: () => Promise<void>;
}

/**
 * One service's requests, for one folder. Each method has had its retries when it fails. A driver knows nothing of the
 * marker: `NetworkStorage` makes a `Storage` of it.
 */
export interface Driver {
  readonly place: string;
  /** The service is known to refuse a taken key. Otherwise that is found out by trying. */
  readonly isConditional: boolean;
  /** What to check when the repository is not there. */
  readonly whenMissing: string;
  /** Makes the folder, where there is such a thing. */
  prepare?(): Promise<void>;
  /** Null only if the service itself says that this object does not exist. */
  get(key: string, range?: Range): Promise<Buffer | null>;
  /** Every page. With `shallow`, what lies deeper is given as folders. */
  list(prefix: string, shallow: boolean): Promise<Listing>;
  /** Asks the service not to overwrite. */
  put(key: string, data: Uint8Array, isBulk: boolean): Promise<Outcome>;
  begin(key: string, isBulk: boolean): Promise<Upload>;
  /** Makes an object durable that was found there, where whoever stored it may have died before doing so. */
  confirm?(key: string): Promise<void>;
  /** An absent object is no error. */
  remove(keys: string[]): Promise<void>;
  /** Where the service does not clear away unfinished uploads by itself. */
  sweep?(before: number, isKept: (key: string) => boolean): Promise<number>;
  /** This and `versions` are only for finding out what an intruder could do. */
  overwrite(key: string, data: Uint8Array): Promise<void>;
  versions?: {
    current(key: string): Promise<string | undefined>;
    remove(key: string, version: string): Promise<void>;
  };
}

/** `folder` is a cluster's name, or empty for the repository itself. */
export type DriverClass = new (repository: RepositoryConfig, folder: string, policy?: RetryPolicy) => Driver;
