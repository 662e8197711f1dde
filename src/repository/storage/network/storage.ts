import { isPgtideError } from '../../../errors';
import { allInOrder } from '../../../system/async';
import { isCold, isOutage } from '../errors';
import { MARKER, type Protection, type Range, type Storage, type StoredObject } from '../storage';
import type { Driver, Outcome } from './driver';
import { Marker } from './marker';
import { probeProtection } from './protection';
import { PIECE_SIZE, UploadSpoilt, uploadStream } from './upload';

const PROBE = 'conditional-write-probe';
const PROBE_CONTENT = Buffer.from('pgtide tests conditional writes on this.\n');
/** Within this time of seeing the marker, a change is sent beside the next look for it, and not after. */
const RECENTLY_MS = 10_000;

/** Keeps the contract of `Storage` for every store behind a network. */
export class NetworkStorage implements Storage {
  readonly place: string;
  private readonly marker: Marker;
  /** Until `refusesOverwrite` has shown this, every write looks first, because some stores accept the condition and ignore it. */
  private isConditional: boolean;

  constructor(private readonly driver: Driver) {
    this.place = driver.place;
    this.marker = new Marker(driver);
    this.isConditional = driver.isConditional;
  }

  /** A bucket has no folders to make, so there this only proves that it exists. */
  async prepare(): Promise<void> {
    await (this.driver.prepare?.() ?? this.hasMarker());
  }

  async hasMarker(): Promise<boolean> {
    return (await this.marker.read()) !== null;
  }

  async isEmpty(): Promise<boolean> {
    const { objects, folders } = await this.driver.list('', true);
    return objects.length === 0 && folders.every((name) => name === 'lost+found');
  }

  async create(key: string, data: Uint8Array | AsyncIterable<Uint8Array>, isBulk = false): Promise<Outcome> {
    if (ArrayBuffer.isView(data) && data.length <= 2 * PIECE_SIZE) return this.put(key, data, isBulk);
    const upload = (): Promise<Outcome> => this.upload(key, ArrayBuffer.isView(data) ? [data] : data, isBulk);
    // Bytes can be sent again here. A stream is for the caller to make anew.
    return upload().catch((error: unknown) => {
      if (error instanceof UploadSpoilt && ArrayBuffer.isView(data)) return upload();
      throw error;
    });
  }

  async read(key: string, range?: Range): Promise<Buffer | null> {
    const began = performance.now();
    const bytes = await (key === MARKER && !range ? this.marker.read() : this.driver.get(key, range));
    if (!bytes) await this.marker.require(began);
    return bytes;
  }

  async list(prefix: string): Promise<StoredObject[]> {
    return (await Promise.all([this.driver.list(prefix, false), this.marker.require()]))[0].objects;
  }

  async folders(prefix: string): Promise<string[]> {
    return (await Promise.all([this.driver.list(prefix, true), this.marker.require()]))[0].folders;
  }

  async remove(keys: string[]): Promise<void> {
    if (!keys.includes(MARKER)) return this.changing(() => this.driver.remove(keys));
    await this.marker.require();
    await this.driver.remove(keys);
  }

  async sweep(before: number, isKept: (key: string) => boolean = () => false): Promise<number> {
    await this.marker.require();
    return (await this.driver.sweep?.(before, isKept)) ?? 0;
  }

  async refusesOverwrite(): Promise<boolean> {
    const put = (): Promise<Outcome> =>
      this.changing(() => this.orTaken(PROBE, this.driver.put(PROBE, PROBE_CONTENT, false)));
    return (this.isConditional = (await put()) === 'exists' || (await put()) === 'exists');
  }

  probeProtection(): Promise<Protection> {
    return probeProtection(this.driver, (key, data) => this.put(key, data, false));
  }

  /** Fails if the marker is gone, and does not even begin unless that was there a moment ago. */
  private async changing<T>(change: () => Promise<T>): Promise<T> {
    const began = performance.now();
    await this.marker.require(began - RECENTLY_MS);
    return (await allInOrder([this.marker.require(began), change()]))[1];
  }

  private async isTaken(key: string): Promise<boolean> {
    const isThere = await this.driver.get(key, { offset: 0, length: 1 }).then(
      (bytes) => bytes !== null,
      (error: unknown) => isCold(error) || Promise.reject(error as Error),
    );
    if (isThere) await this.driver.confirm?.(key);
    return isThere;
  }

  /**
   * A store may refuse a taken key with any error: for lack of the right to overwrite, or since a try whose answer was
   * lost has completed the upload.
   */
  private orTaken(key: string, write: Promise<Outcome>): Promise<Outcome> {
    return write.catch(async (error: unknown): Promise<Outcome> => {
      const isRefusal = error instanceof UploadSpoilt || (isPgtideError(error, 'unavailable') && !isOutage(error));
      if (isRefusal && (await this.isTaken(key).catch(() => false))) return 'exists';
      throw error;
    });
  }

  private async put(key: string, data: Uint8Array, isBulk: boolean): Promise<Outcome> {
    const write = (): Promise<Outcome> => this.orTaken(key, this.driver.put(key, data, isBulk));
    if (key === MARKER) return (await this.isTaken(key)) ? 'exists' : write().finally(() => this.marker.forget());
    if (this.isConditional) return this.changing(write);
    const [isTaken] = await Promise.all([this.isTaken(key), this.marker.require()]);
    return isTaken ? 'exists' : write();
  }

  private upload(key: string, chunks: Uint8Array[] | AsyncIterable<Uint8Array>, isBulk: boolean): Promise<Outcome> {
    return uploadStream(chunks, {
      put: (data) => this.put(key, data, isBulk),
      begin: async () => {
        await this.marker.require(performance.now() - RECENTLY_MS);
        const upload = await this.driver.begin(key, isBulk);
        return { ...upload, complete: (...last) => this.orTaken(key, upload.complete(...last)) };
      },
      // Always, since a store may honour the condition for a small object and not for a large one.
      isTaken: async () => (await Promise.all([this.isTaken(key), this.marker.require()]))[0],
    });
  }
}
