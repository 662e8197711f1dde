import { readFile, rename, writeFile } from 'node:fs/promises';
import { z } from 'zod';
import { segmentsOfFolder } from '../../history/inventory';
import { type Lsn, segmentOf, timelineOfName } from '../../postgres/lsn';
import { readHorizons } from '../../repository/records/horizons';
import type { Store } from '../../repository/store';
import { listWal, walFolderNames, type WalObject } from '../../repository/wal';
import { mapLimited } from '../../system/async';

const LISTED_AGAIN_AT_ONCE = 16;
const LIST_AGAIN_AFTER_MS = 15 * 60_000;

const tallySchema = z.object({
  /** Null if only the names have been looked at. */
  bytes: z.number().nullable(),
  listedAt: z.number(),
  /** How many of its segments lay below the horizon then. */
  expired: z.number(),
  isSummarised: z.boolean(),
});
const fileSchema = z.object({ place: z.string(), tallies: z.record(z.string(), tallySchema) });

type Tally = z.infer<typeof tallySchema>;

export interface WalLook {
  folders: string[];
  /** What the folders hold that are not full. */
  objects: WalObject[];
  /** The size of the segments is an estimate as long as some folders are known only by their names. */
  wal: { segments: number; storedBytes: number };
}

/**
 * Remembers the folders of the archive that have all their segments. Such a folder can only lose some, so it is listed
 * again only when expiry has reached it, or when its turn comes: each look takes the few that have waited longest.
 */
export class FullFolders {
  readonly tallies = new Map<string, Tally>();
  private readonly place: string;
  private saved = '';

  /** `file` shares what is known between processes. It is only a cache. */
  private constructor(
    store: Store,
    private readonly file?: string,
  ) {
    this.place = `${store.storage.place}/${store.system.systemId}`;
  }

  static async open(store: Store, file?: string): Promise<FullFolders> {
    const made = new FullFolders(store, file);
    const read = async (path: string): Promise<z.infer<typeof fileSchema>> =>
      fileSchema.parse(JSON.parse(await readFile(path, 'utf8')));
    const known = file === undefined ? null : await read(file).catch(() => null);
    if (known?.place === made.place) for (const entry of Object.entries(known.tallies)) made.tallies.set(...entry);
    return made;
  }

  /** With `eagerly`, a folder has its turn however lately it was listed. */
  async look(store: Store, eagerly: boolean): Promise<WalLook> {
    const { tallies } = this;
    const [folders, horizons] = await Promise.all([walFolderNames(store), readHorizons(store)]);
    const perFolder = 2 ** 32 / store.system.segmentSize;
    const expiredIn = (folder: string): number => expiredOf(store, horizons, folder);
    const note = (folder: string, bytes: number | null): unknown =>
      tallies.set(folder, {
        bytes,
        listedAt: bytes === null ? 0 : Date.now(),
        expired: expiredIn(folder),
        isSummarised: tallies.get(folder)?.isSummarised ?? false,
      });
    const present = new Set(folders);
    for (const [folder, { expired }] of tallies)
      if (!present.has(folder) || expired !== expiredIn(folder)) tallies.delete(folder);

    await mapLimited(store.storage.names ? folders.filter((folder) => !tallies.has(folder)) : [], 4, async (folder) => {
      const names = (await store.storage.names?.(store.path(`wal/${folder}/`))) ?? [];
      if (
        names.filter((name) => name.length === 28 && name.startsWith(folder) && name.endsWith('.zst')).length ===
        perFolder
      )
        note(folder, null);
    });
    const due = [...tallies]
      .filter(([, { listedAt }]) => eagerly || Math.abs(Date.now() - listedAt) > LIST_AGAIN_AFTER_MS)
      .sort(([a, one], [b, other]) => one.listedAt - other.listedAt || b.localeCompare(a))
      .slice(0, LISTED_AGAIN_AT_ONCE);
    const listed = await mapLimited(
      [...folders.filter((folder) => !tallies.has(folder)), ...due.map(([folder]) => folder)],
      8,
      async (folder) => {
        const objects = await listWal(store, folder);
        const segments = objects.filter(({ kind }) => kind === 'segment');
        if (segments.length === perFolder) note(folder, sum(segments.map(({ size }) => size)));
        else tallies.delete(folder);
        return tallies.has(folder) ? [] : objects;
      },
    );
    await this.save();

    const objects = listed.flat().sort((a, b) => (a.key < b.key ? -1 : 1));
    const loose = objects.flatMap(({ kind, size }) => (kind === 'segment' ? size : []));
    const sizes = [...tallies.values()].flatMap(({ bytes }) => bytes ?? []);
    const inFull = Math.round((sum(sizes) * tallies.size) / Math.max(sizes.length, 1));
    return {
      folders,
      objects,
      wal: { segments: loose.length + tallies.size * perFolder, storedBytes: sum(loose) + inFull },
    };
  }

  private async save(): Promise<void> {
    const text = JSON.stringify({ place: this.place, tallies: Object.fromEntries(this.tallies) });
    if (this.file === undefined || text === this.saved || (this.saved === '' && this.tallies.size === 0)) return;
    this.saved = text;
    const temporary = `${this.file}.${process.pid}`;
    await writeFile(temporary, text, { mode: 0o600 })
      .then(() => rename(temporary, this.file!))
      .catch(() => undefined);
  }
}

function sum(numbers: number[]): number {
  return numbers.reduce((a, b) => a + b, 0);
}

function expiredOf(store: Store, horizons: Map<number, Lsn>, folder: string): number {
  const [first, last] = segmentsOfFolder(store, folder);
  const horizon = segmentOf(horizons.get(timelineOfName(folder)) ?? 0n, store.system.segmentSize);
  return Math.min(Math.max(horizon - first, 0), last - first + 1);
}
