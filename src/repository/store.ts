import { createHash } from 'node:crypto';
import { isPgtideError, messageOf } from '../errors';
import type { WalFormat } from '../postgres/wal/types';
import { type RepositoryKey, seal, unseal } from './cipher';
import { damaged } from './damaged';
import type { Storage, StoredObject } from './storage/storage';

const MAX_RECORD = 16 * 2 ** 20;

function digest(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 32);
}

/** JSON whose last member is a checksum of the others. */
export function encodeRecord(record: object, indent = 2): Buffer {
  return Buffer.from(`${JSON.stringify({ ...record, checksum: digest(record) }, null, indent)}\n`);
}

/** `parse` checks the shape, and throws if it is wrong. */
export function decodeRecord<T>(bytes: Buffer, what: string, parse: (value: unknown) => T, maxBytes = MAX_RECORD): T {
  try {
    if (bytes.length > maxBytes) throw new Error('it is too large');
    const { checksum, ...record } = JSON.parse(bytes.toString()) as Record<string, unknown>;
    if (checksum !== digest(record)) throw new Error('its checksum does not match');
    return parse(record);
  } catch (error) {
    throw damaged(what, error instanceof SyntaxError ? 'it is not JSON' : messageOf(error).slice(0, 300));
  }
}

/** One database system's folder in a repository. Keys are relative to that folder; objects are sealed whole. */
export class Store {
  constructor(
    readonly storage: Storage,
    readonly key: RepositoryKey,
    readonly system: WalFormat,
    /** The same folder in the other repository, where there is one. */
    readonly fallback?: Store,
  ) {}

  /** The same folder, reached through `storage`. */
  on(storage: Storage): Store {
    return storage === this.storage ? this : new Store(storage, this.key, this.system, this.fallback);
  }

  /** The key that `storage` and the cipher know an object by. */
  path(key: string): string {
    return `${this.system.systemId}/${key}`;
  }

  put(key: string, data: Buffer): Promise<'created' | 'exists'> {
    const object = this.path(key);
    return this.storage.create(object, seal(this.key, { object, index: 0 }, data));
  }

  async get(key: string): Promise<Buffer | null> {
    const object = this.path(key);
    const stored = await this.storage.read(object);
    return stored && unseal(this.key, { object, index: 0 }, stored);
  }

  putRecord(key: string, record: object): Promise<'created' | 'exists'> {
    return this.put(key, encodeRecord(record));
  }

  async getRecord<T>(key: string, parse: (value: unknown) => T): Promise<T | null> {
    const bytes = await this.get(key);
    return bytes && decodeRecord(bytes, key, parse);
  }

  async list(prefix: string): Promise<StoredObject[]> {
    const skip = this.path('').length;
    const objects = await this.storage.list(this.path(prefix));
    return objects.map((object) => ({ ...object, key: object.key.slice(skip) }));
  }

  folders(prefix: string): Promise<string[]> {
    return this.storage.folders(this.path(prefix));
  }

  remove(keys: string[]): Promise<void> {
    return this.storage.remove(keys.map((key) => this.path(key)));
  }

  /** Runs `read` here and, if it finds damage, on the other repository. If that fails too, the first error stands. */
  async orFallback<T>(read: (store: Store) => Promise<T>): Promise<T> {
    try {
      return await read(this);
    } catch (error) {
      if (!this.fallback || !isPgtideError(error, 'damaged')) throw error;
      return read(this.fallback).catch(() => Promise.reject(error));
    }
  }
}

export function withoutFallback(store: Store): Store {
  return new Store(store.storage, store.key, store.system);
}
