import { createCipheriv, createHash, randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import { copyFiles, type CopyFilesOptions } from '../../src/backup/files/copy';
import { finishBackup } from '../../src/backup/files/finish';
import { versionOf } from '../../src/postgres/versions';
import { type BackupRecord, newBackupId } from '../../src/repository/backups';
import { LocalStorage } from '../../src/repository/storage/local';
import { MARKER, type Storage } from '../../src/repository/storage/storage';
import { Store } from '../../src/repository/store';
import { restoreFiles, type RestoreOptions } from '../../src/restore/files/restore';
import { type JobControl, UNWATCHED } from '../../src/system/job-control';
import { Pool } from '../../src/system/pool';
import { scratchFolder, waitFor } from './postgres';
import fs from 'node:fs';

export const PAGE = 8192;
export const MIB = 2 ** 20;
export const VERSION_FOLDER = 'PG_18_1';

const folders: string[] = [];
export let pool: Pool;

beforeAll(() => void (pool = new Pool(2)));
afterAll(async () => {
  await pool.close();
  for (const folder of folders) fs.rmSync(folder, { recursive: true, force: true });
});

export function newFolder(): string {
  folders.push(scratchFolder());
  return folders.at(-1)!;
}

export async function newStore({ encrypted = false } = {}): Promise<Store> {
  const storage = new LocalStorage(newFolder());
  await storage.create(MARKER, Buffer.from('{}'));
  return new Store(storage, encrypted ? randomBytes(32).toString('hex') : null, { systemId: '7' } as never);
}

/** The same store, with `around` wrapped around each call to its storage. */
export function intercepted(
  store: Store,
  around: (method: string, key: string, call: () => Promise<unknown>) => Promise<unknown>,
): Store {
  const storage = { place: store.storage.place } as Record<string, unknown>;
  for (const method of ['create', 'read', 'list', 'remove'] as const) {
    storage[method] = (...args: unknown[]) =>
      around(method, String(args[0]), () => Reflect.apply(store.storage[method], store.storage, args));
  }
  return new Store(storage as unknown as Storage, store.key, store.system);
}

/** The paths on disk of a backup's objects whose names start so, in order. */
export function objects(store: Store, id: string, prefix = ''): string[] {
  const folder = join(store.storage.place, store.path(`backups/${id}`));
  const names = fs.existsSync(folder) ? fs.readdirSync(folder).sort() : [];
  return names.filter((name) => name.startsWith(prefix) && !name.endsWith('.tmp')).map((name) => join(folder, name));
}

/** Bytes that do not compress, the same for the same name. */
export function noise(name: string, length: number): Buffer {
  const key = createHash('sha256').update(name).digest();
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

export function write(root: string, files: Record<string, string | Buffer>): void {
  for (const [path, data] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    fs.writeFileSync(join(root, path), data);
  }
}

export function patch(path: string, position: number, data: Buffer): void {
  const fd = fs.openSync(path, 'r+');
  fs.writeSync(fd, data, 0, data.length, position);
  fs.closeSync(fd);
}

export function flipByte(path: string, position: number): void {
  patch(path, position, Buffer.from([fs.readFileSync(path)[position]! ^ 1]));
}

/** A folder in the shape of a data directory. */
export function fakeCluster(files: Record<string, string | Buffer> = {}): string {
  const pgdata = join(newFolder(), 'data');
  fs.mkdirSync(pgdata, 0o700);
  for (const folder of ['pg_tblspc', 'pg_wal']) fs.mkdirSync(join(pgdata, folder));
  write(pgdata, { PG_VERSION: '18\n', 'global/pg_control': 'live', ...files });
  return pgdata;
}

export function addTablespace(
  pgdata: string,
  oid: number,
  files: Record<string, string | Buffer>,
  location = newFolder(),
) {
  write(join(location, VERSION_FOLDER), files);
  fs.symlinkSync(location, join(pgdata, `pg_tblspc/${oid}`));
  return location;
}

/** Waits until what has been written so far is old enough for its times to be trusted. */
export async function settle(pgdata: string): Promise<void> {
  const from = Date.now();
  await waitFor('file times to settle', () => Date.now() > from + 2050);
  write(pgdata, { 'global/pg_control': 'live' });
}

/** A digest of every file, by path, through links; folders end with a slash. The final files are left out. */
export function snapshot(root: string, folder = ''): Record<string, string> {
  const found: Record<string, string> = {};
  for (const name of fs.readdirSync(join(root, folder))) {
    const path = folder + name;
    if (fs.statSync(join(root, path)).isDirectory())
      Object.assign(found, { [`${path}/`]: '' }, snapshot(root, `${path}/`));
    else if (!['global/pg_control', 'backup_label'].includes(path)) {
      found[path] = createHash('md5')
        .update(fs.readFileSync(join(root, path)))
        .digest('hex');
    }
  }
  return found;
}

export const FINAL_FILES = [
  { path: 'global/pg_control', data: noise('control', PAGE) },
  { path: 'backup_label', data: Buffer.from('LABEL: test\n') },
];

export function copy(
  store: Store,
  pgdata: string,
  options: Partial<CopyFilesOptions> = {},
  job: Partial<JobControl> = {},
) {
  const defaults = {
    id: newBackupId(),
    version: versionOf(18),
    catalogVersion: 1,
    parent: null,
    readAll: false,
    keepsParts: !options.readAll,
    checksums: null,
  };
  return copyFiles({ ...defaults, store, pgdata, ...options }, pool, { ...UNWATCHED, ...job });
}

export async function finish(
  store: Store,
  id: string,
  copied: Awaited<ReturnType<typeof copy>>,
  finalFiles = FINAL_FILES,
) {
  const finished = await finishBackup({ store, id, copied, finalFiles, config: { saved: true } }, pool);
  return { ...(finished as BackupRecord), id, copied };
}

export async function backUp(
  store: Store,
  pgdata: string,
  options: Partial<CopyFilesOptions> = {},
  job: Partial<JobControl> = {},
) {
  const id = options.id ?? newBackupId();
  return finish(store, id, await copy(store, pgdata, { ...options, id }, job));
}

export async function restore(
  store: Store,
  backup: BackupRecord,
  options: Partial<RestoreOptions> = {},
  job: Partial<JobControl> = {},
) {
  const root = newFolder();
  const tablespaces = Object.fromEntries(backup.tablespaces.map(({ oid }) => [oid, join(root, `space-${oid}`)]));
  const all = {
    store,
    backup,
    pgdata: join(root, 'data'),
    tablespaces,
    delta: false,
    scratch: join(root, 'notes'),
    ...options,
  };
  return { ...all, ...(await restoreFiles(all, pool, { ...UNWATCHED, ...job })) };
}
