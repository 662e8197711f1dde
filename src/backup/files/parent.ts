import { type Manifest, type ManifestPart, readManifest } from '../../repository/backup-format/manifest';
import { type FileEntry, type PartIndex, readIndex } from '../../repository/backup-format/part-index';
import type { BackupRecord } from '../../repository/backups';
import type { Store } from '../../repository/store';
import { mapLimited } from '../../system/async';
import type { ListedFile } from './listing';

const RECENT_INDEXES = 8;

/** The backup that an incremental is compared with. Only the indexes that the latest calls needed stay in memory. */
export class Parent {
  private loaded = new Map<string, PartIndex>();
  private holders?: Map<string, ManifestPart>;
  /** By part, the one that was needed longest ago first. */
  private readonly recent = new Map<ManifestPart, Map<string, FileEntry>>();

  private constructor(
    private readonly store: Store,
    readonly id: string,
    readonly manifest: Manifest,
  ) {}

  static async open(store: Store, backup: BackupRecord): Promise<Parent> {
    return new Parent(store, backup.id, await readManifest(store, backup));
  }

  /** For files that come in no order. The first call reads every index, to learn which holds what. */
  async entryFor(path: string): Promise<FileEntry | undefined> {
    if (!this.holders) {
      this.holders = new Map();
      for (const part of this.manifest.parts.toReversed())
        for (const held of (await this.entriesIn(part)).keys()) this.holders.set(held, part);
    }
    const part = this.holders.get(path);
    return part && (await this.entriesIn(part)).get(path);
  }

  private async entriesIn(part: ManifestPart): Promise<Map<string, FileEntry>> {
    const entries =
      this.recent.get(part) ??
      new Map((await readIndex(this.store, this.id, part.name, part.index)).files.map((file) => [file.path, file]));
    this.recent.delete(part);
    this.recent.set(part, entries);
    if (this.recent.size > RECENT_INDEXES) this.recent.delete(this.recent.keys().next().value!);
    return entries;
  }

  /** The parent's entries for these files, which are in order of path. */
  async entriesFor(files: ListedFile[]): Promise<Map<string, FileEntry>> {
    const [least = '', greatest = ''] = [files[0]?.path, files.at(-1)?.path];
    const wanted = new Set(files.map(({ path }) => path));
    const entries = new Map<string, FileEntry>();
    const needed = new Map<string, PartIndex>();
    const overlapping = this.manifest.parts.filter(
      ({ first, last }) =>
        last >= least && first <= greatest && files.some(({ path }) => path >= first && path <= last),
    );
    const indexes = await mapLimited(
      overlapping,
      4,
      async ({ name, index }) => this.loaded.get(name) ?? readIndex(this.store, this.id, name, index),
    );
    for (const [at, index] of indexes.entries()) {
      needed.set(overlapping[at]!.name, index);
      for (const entry of index.files) if (wanted.has(entry.path)) entries.set(entry.path, entry);
    }
    this.loaded = needed;
    return entries;
  }
}
