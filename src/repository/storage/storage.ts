import { storeOf } from '../../config/stores';

export interface StoredObject {
  key: string;
  size: number;
  /** Milliseconds since 1970, by the store's clock. */
  modifiedAt: number;
  /** Its storage class is one that cannot be read at once. It may have been brought back for a while. */
  isCold?: boolean;
}

export interface Range {
  offset: number;
  length: number;
}

/** What the store lets these credentials do to an object that exists. */
export interface Protection {
  mayDelete: boolean;
  mayOverwrite: boolean;
  /** The old content then stays as a version, which these credentials cannot remove. */
  keepsVersions: boolean;
}

/** The object whose presence shows that a cluster's folder is really there. */
export const MARKER = 'repository.json';

/**
 * One cluster's folder in a repository. Keys are relative and use `/`. Objects are never changed, only created and
 * removed. "Absent" is always proven: if the store cannot be reached, or the marker is gone too (an unmounted disk),
 * every method throws.
 */
export interface Storage {
  /** For messages; holds no secret. */
  readonly place: string;
  /** Makes the folder, private to its owner, so that the marker can be created. Only `init` calls it. */
  prepare(): Promise<void>;
  /** True if the marker is there; false if it is provably not. */
  hasMarker(): Promise<boolean>;
  /** True if the folder is absent or holds nothing. It needs no marker. */
  isEmpty(): Promise<boolean>;
  /**
   * Stores an object unless the key is taken. Either way, what is under the key is durable on return. A failure or a
   * crash leaves nothing under the key, or the whole object. A chunk may be reused once the next has been asked for.
   * `isBulk` marks a backup's data, which gets the configured storage class.
   */
  create(key: string, data: Uint8Array | AsyncIterable<Uint8Array>, isBulk?: boolean): Promise<'created' | 'exists'>;
  /** Null if absent. A range that passes the end gives the bytes that there are. Refuses more than `MAX_READ` bytes. */
  read(key: string, range?: Range): Promise<Buffer | null>;
  /** Every object whose key starts with `prefix`, at any depth, in no set order. The prefix may end mid-name. */
  list(prefix: string): Promise<StoredObject[]>;
  /** The names directly below `prefix`, which ends with `/`. Only where they cost much less than `list` does. */
  names?(prefix: string): Promise<string[]>;
  /** The names of the folders directly below `prefix`, which is empty or ends with `/`. */
  folders(prefix: string): Promise<string[]>;
  /** Durably removes objects; an absent one is no error. */
  remove(keys: string[]): Promise<void>;
  /** Removes what unfinished `create` calls left, if untouched since `before` (ms) and not spared. Gives the count. */
  sweep(before: number, isKept?: (key: string) => boolean): Promise<number>;
  /** Tries whether the store itself refuses a taken key. Where it does not, `create` can only look first. */
  refusesOverwrite?(): Promise<boolean>;
  /** Tries to overwrite and to delete an object of its own. */
  probeProtection?(): Promise<Protection>;
}

/** Every request to it takes a round trip, and may cost money. */
export function isNetworked({ place }: Storage): boolean {
  return storeOf(place) !== null;
}

/** How many large objects to work on at once, so that `threads` stay busy while the next ones are on their way. */
export function lanesFor(storage: Storage, threads: number): number {
  return threads + (isNetworked(storage) ? 8 : 2);
}

/** The largest WAL segment, with room for its wrapping. */
export const MAX_READ = 2 ** 30 + 2 ** 24;
