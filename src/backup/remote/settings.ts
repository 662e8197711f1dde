// A remote server sends only the configuration files that lie in its data directory.
import { dirname, join } from 'node:path';
import type { Connection } from '../../postgres/connection';
import type { Launch } from '../../postgres/launch';
import { collectFrom, type Disk } from '../../postgres/settings/collect';
import { settingLine } from '../../postgres/settings/syntax';

const PLACES = ['data_directory', 'config_file', 'hba_file', 'ident_file'];
const NOT_CARRIED = [...PLACES, 'external_pid_file', 'archive_command'];
/** Stands for a data directory that the role may not see. */
const UNKNOWN_FOLDER = '/unknown/pgdata';
const STAND_INS = { 'pg_hba.conf': 'local all all peer\n', 'pg_ident.conf': '' };

export interface ShownSettings {
  places: Record<string, string | undefined>;
  /** Those that its files or its command line set, as far as the role may see them. */
  set: { name: string; setting: string }[];
}

export async function askSettings(connection: Connection): Promise<ShownSettings> {
  const sql = `SELECT name, setting FROM pg_settings WHERE source IN ('configuration file', 'command line') AND name <> ALL ($1) ORDER BY 1`;
  return { places: await connection.settings(PLACES), set: await connection.rows(sql, [NOT_CARRIED]) };
}

function diskOf(files: Map<string, Buffer>): Disk {
  return {
    read(path) {
      const bytes = files.get(path);
      if (bytes) return bytes;
      throw Object.assign(new Error('The server did not send it.'), { code: 'ENOENT' });
    },
    list: (folder) => [...files.keys()].filter((path) => dirname(path) === folder),
    has: (path) => files.has(path),
  };
}

/** The configuration from the files that were sent. Where they are not all of it, it is written anew from what the server shows. Pure. */
export function launchOf({ places, set }: ShownSettings, sent: Map<string, Buffer>, major: number): Launch {
  const pgdata = places.data_directory?.startsWith('/') ? places.data_directory : UNKNOWN_FOLDER;
  const files = new Map([...sent].map(([path, bytes]) => [join(pgdata, path), bytes]));
  const placeOf = (shown: string | undefined, name: string, standIn: string): string => {
    if (shown !== undefined && files.has(shown)) return shown;
    if (shown !== undefined || !files.has(join(pgdata, name))) files.set(join(pgdata, name), Buffer.from(standIn));
    return join(pgdata, name);
  };
  const lines = set.flatMap(({ name, setting }) => (/[\r\n]/.test(setting) ? [] : settingLine(name, setting)));
  const shown = `# Written by pgtide from pg_settings, since the server's own files were not in its data directory.\n${lines.join('')}`;
  const given = {
    pgdata,
    configFile: placeOf(places.config_file, 'postgresql.conf', shown),
    hbaFile: placeOf(places.hba_file, 'pg_hba.conf', STAND_INS['pg_hba.conf']),
    identFile: placeOf(places.ident_file, 'pg_ident.conf', STAND_INS['pg_ident.conf']),
  };
  const collect = (): Launch['config'] => collectFrom(diskOf(files), given, major);
  if (collect().unreadable.length > 0) files.set(given.configFile, Buffer.from(shown));
  return { bin: null, options: [], log: null, config: collect() };
}
