import { type Manifest, readManifest } from '../../repository/backup-format/manifest';
import { type FileEntry, type PartIndex, readIndex } from '../../repository/backup-format/part-index';
import type { BackupRecord } from '../../repository/backups';
import type { Store } from '../../repository/store';
import type { ListedFile } from './listing';

/** The backup that an incremental is compared with. Only the indexes that the latest call needed stay in memory. */
export class Parent {
  private loaded = new Map<string, PartIndex>();

  private constructor(
    private readonly store: Store,
    readonly id: string,
    readonly manifest: Manifest,
  ) {}

  static async open(store: Store, backup: BackupRecord): Promise<Parent> {
    return new Parent(store, backup.id, await readManifest(store, backup));
  }

  /** The parent's entries for these files, which are in order of path. */
  async entriesFor(files: ListedFile[]): Promise<Map<string, FileEntry>> {
    const [least = '', greatest = ''] = [files[0]?.path, files.at(-1)?.path];
    const wanted = new Set(files.map(({ path }) => path));
    const entries = new Map<string, FileEntry>();
    const needed = new Map<string, PartIndex>();
    for (const { name, index: object, first, last } of this.manifest.parts) {
      if (last < least || first > greatest || !files.some(({ path }) => path >= first && path <= last)) continue;
      const index = this.loaded.get(name) ?? (await readIndex(this.store, this.id, name, object));
      needed.set(name, index);
      for (const entry of index.files) if (wanted.has(entry.path)) entries.set(entry.path, entry);
    }
    this.loaded = needed;
    return entries;
  }
}
