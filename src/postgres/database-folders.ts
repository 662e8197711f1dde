import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { namesIn } from '../system/files';

/** Every folder of a cluster that holds relations, relative to the data directory. The shared catalogs are database 0. */
export async function databaseFolders(pgdata: string): Promise<{ path: string; database: number }[]> {
  const major = (await readFile(join(pgdata, 'PG_VERSION'), 'latin1')).trim();
  const numbered = async (path: string): Promise<string[]> =>
    (await namesIn(join(pgdata, path))).filter((name) => /^\d+$/.test(name));
  const roots = ['base'];
  for (const oid of await numbered('pg_tblspc')) {
    const versions = (await namesIn(join(pgdata, 'pg_tblspc', oid))).filter((name) => name.startsWith(`PG_${major}_`));
    roots.push(...versions.map((name) => `pg_tblspc/${oid}/${name}`));
  }
  const folders = [{ path: 'global', database: 0 }];
  for (const root of roots)
    folders.push(...(await numbered(root)).map((oid) => ({ path: `${root}/${oid}`, database: Number(oid) })));
  return folders;
}
