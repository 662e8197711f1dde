// Each request to a bucket takes a round trip. So within one look, nothing is asked twice, and anything may be asked early.
import { isNetworked, type Storage, type StoredObject } from './storage/storage';
import { withMethods } from './storage/with-methods';
import type { Store } from './store';

const LARGEST_KEPT = 4 * 2 ** 20;
const MOST_KEPT = 16 * 2 ** 20;

class Answers {
  isOver = false;
  private readonly listings = new Map<string, Promise<StoredObject[]>>();
  private readonly folderNames = new Map<string, Promise<string[]>>();
  /** By key, and then by range. */
  private readonly reads = new Map<string, Map<string, Promise<Buffer | null>>>();
  private readonly listed = new Set<string>();
  private room = MOST_KEPT;

  constructor(private readonly storage: Storage) {}

  readonly methods: Partial<Storage> = {
    list: async (prefix) => {
      const wider = [...this.listings.keys()].find((other) => prefix.startsWith(other)) ?? prefix;
      const objects = await this.once(this.listings, wider, async () => {
        const listed = await this.storage.list(wider);
        for (const { key } of listed) this.listed.add(key);
        return listed;
      });
      return objects.filter(({ key }) => key.startsWith(prefix));
    },
    folders: async (prefix) => [...(await this.once(this.folderNames, prefix, () => this.storage.folders(prefix)))],
    read: async (key, range) => {
      if (this.isOver) return this.storage.read(key, range);
      const [ranges, name] = [this.reads.get(key) ?? new Map<string, Promise<Buffer | null>>(), JSON.stringify(range)];
      this.reads.set(key, ranges);
      const bytes = await this.once(ranges, name, async () => {
        // If the object is absent, the proof that the repository is not has come meanwhile.
        if (!range) this.storage.hasMarker().catch(() => undefined);
        const got = await this.storage.read(key, range);
        if ((got?.length ?? 0) > Math.min(LARGEST_KEPT, this.room)) ranges.delete(name);
        else this.room -= got?.length ?? 0;
        return got;
      });
      // What was absent a moment ago may have come since.
      if (!bytes && this.listed.has(key)) return this.storage.read(key, range);
      // The caller may hand its bytes over to a thread.
      return bytes && Buffer.from(bytes);
    },
    create: (key, ...rest) => this.storage.create(key, ...rest).finally(() => this.forget([key])),
    remove: (keys) => this.storage.remove(keys).finally(() => this.forget(keys)),
  };

  /** Forgets what a change to these keys outdates. */
  private forget(keys: string[]): void {
    for (const key of keys) this.reads.delete(key);
    for (const answers of [this.listings, this.folderNames])
      for (const prefix of answers.keys()) if (keys.some((key) => key.startsWith(prefix))) answers.delete(prefix);
  }

  end(): void {
    this.isOver = true;
    for (const answers of [this.listings, this.folderNames, this.reads, this.listed]) answers.clear();
  }

  /** A failure is not kept. */
  private once<T>(answers: Map<string, Promise<T>>, name: string, ask: () => Promise<T>): Promise<T> {
    if (this.isOver) return ask();
    const answer = answers.get(name) ?? ask();
    answers.set(name, answer);
    answer.catch(() => answers.get(name) === answer && answers.delete(name));
    return answer;
  }
}

/** Asks for something now that `work` will need later. Its failure is met then. */
export type AskEarly = (...questions: (() => Promise<unknown>)[]) => void;

/**
 * Gives `work` a storage that remembers its answers until `work` ends, and is an ordinary one afterwards. So `work` must
 * not wait for another process to change anything. A folder is asked each time, and never early.
 */
export async function remembering<T>(
  storage: Storage,
  work: (storage: Storage, askEarly: AskEarly) => Promise<T>,
): Promise<T> {
  if (!isNetworked(storage)) return work(storage, () => undefined);
  const answers = new Answers(storage);
  const askEarly: AskEarly = (...questions) => questions.forEach((ask) => void ask().catch(() => undefined));
  return work(withMethods(storage, answers.methods), askEarly).finally(() => answers.end());
}

/** As `remembering`, for one database system's folder. */
export function inOneLook<T>(store: Store, work: (store: Store, askEarly: AskEarly) => Promise<T>): Promise<T> {
  return remembering(store.storage, (storage, askEarly) => work(store.on(storage), askEarly));
}
