import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { hasCode } from '../../errors';
import { settingsFrom } from './flatten';
import { type FileReader, inlineAuth } from './includes';
import type { SavedConfig } from './saved-config';

type Locations = Pick<SavedConfig, 'pgdata' | 'configFile'> & Partial<Pick<SavedConfig, 'hbaFile' | 'identFile'>>;

/** Where configuration files are read from. Each function throws as `fs` would. */
export interface Disk {
  read: (path: string) => Buffer;
  /** The paths of the files in a folder. */
  list: (folder: string) => string[];
  has: (path: string) => boolean;
}

const THIS_HOST: Disk = {
  read(path) {
    // A pipe or a device could block for ever.
    if (!statSync(path).isFile()) throw new Error('It is not a file.');
    return readFileSync(path);
  },
  list: (folder) =>
    readdirSync(folder)
      .filter((name) => name.endsWith('.conf'))
      .map((name) => join(folder, name))
      .filter((path) => !statSync(path, { throwIfNoEntry: false })?.isDirectory()),
  has: existsSync,
};

/** Remembers what it has read. */
class Recorder implements FileReader {
  readonly files = new Map<string, Buffer>();
  readonly folders = new Set<string>();
  readonly unreadable = new Set<string>();

  constructor(
    private readonly disk: Disk,
    readonly major?: number,
  ) {}

  read(path: string, optional: boolean): string | null {
    try {
      if (!this.files.has(path)) this.files.set(path, this.disk.read(path));
    } catch (error) {
      if (optional && hasCode(error, 'ENOENT')) return null;
      this.unreadable.add(path);
    }
    return this.files.get(path)?.toString('latin1') ?? null;
  }

  list(folder: string): string[] {
    try {
      const paths = this.disk.list(folder);
      this.folders.add(folder);
      return paths;
    } catch {
      this.unreadable.add(folder);
      return [];
    }
  }
}

/** Reads the four configuration files and all that they include. What cannot be read is listed, and is no error. */
export async function collectConfig(given: Locations): Promise<SavedConfig> {
  const major = Number(await readFile(join(given.pgdata, 'PG_VERSION'), 'latin1').catch(() => '')) || undefined;
  return collectFrom(THIS_HOST, given, major);
}

export function collectFrom(from: Disk, given: Locations, major: number | undefined): SavedConfig {
  const pgdata = resolve(given.pgdata);
  const configFile = resolve(pgdata, given.configFile);
  const disk = new Recorder(from, major);
  const settings = settingsFrom(disk, { pgdata, configFile });

  // The default is the folder given to -D, which can be other than the data directory only with `data_directory`.
  const usual = (name: string): string => {
    const beside = join(dirname(configFile), name);
    return settings.has('data_directory') && from.has(beside) ? beside : name;
  };
  const hbaFile = resolve(pgdata, given.hbaFile ?? settings.get('hba_file') ?? usual('pg_hba.conf'));
  const identFile = resolve(pgdata, given.identFile ?? settings.get('ident_file') ?? usual('pg_ident.conf'));
  inlineAuth(disk, [hbaFile]);
  inlineAuth(disk, [identFile], true);

  const files = [...disk.files].map(([path, bytes]) => ({ path, base64: bytes.toString('base64') }));
  const [unreadable, folders] = [[...disk.unreadable], [...disk.folders]];
  return { pgdata, configFile, hbaFile, identFile, files, unreadable, folders, major };
}
