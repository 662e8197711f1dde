import { realpath } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { PgtideError } from '../errors';
import { findCached } from '../system/cache';
import { isProgram, pathFolders } from '../system/programs';
import { run } from '../system/run';

/** The major version of the server in the folder `bin`. */
export async function majorOfBinaries(bin: string): Promise<number> {
  const program = join(bin, 'postgres');
  const said = await run(program, ['--version']);
  const [, first, second] = /\(PostgreSQL\) (\d+)(?:\.(\d+))?/.exec(said) ?? [];
  if (!first) {
    throw new PgtideError(
      'failed',
      `${program} does not say which PostgreSQL it is.`,
      'Give the folder that holds the postgres and pg_ctl of your installation.',
    );
  }
  return Number(first) < 10 ? Number(`${first}.${second}`) : Number(first);
}

/** The name under which pgtide's cache keeps a major version. */
export function cacheEntryOf(major: number): string {
  return `postgres-${major}-${process.platform}-${process.arch}`;
}

function usualFolders(major: number): string[] {
  const undotted = String(major).replace('.', '');
  return [
    `/usr/lib/postgresql/${major}/bin`, // Debian
    `/usr/pgsql-${major}/bin`, // Red Hat
    `/usr/lib/postgresql${undotted}/bin`, // SUSE
    `/opt/homebrew/opt/postgresql@${major}/bin`,
    `/usr/local/opt/postgresql@${major}/bin`,
    `/Applications/Postgres.app/Contents/Versions/${major}/bin`,
    '/usr/local/pgsql/bin',
    '/usr/local/bin',
    '/usr/bin',
  ];
}

/** `folder` if it holds that version, or the installation that a lone link to `postgres` in it leads to. */
async function installationAt(folder: string, major: number): Promise<string | null> {
  const server = join(folder, 'postgres');
  if (!(await isProgram(server))) return null;
  for (const bin of [folder, dirname(await realpath(server))]) {
    if (await isProgram(join(bin, 'pg_ctl'))) return (await majorOfBinaries(bin).catch(() => 0)) === major ? bin : null;
  }
  return null;
}

/** The folder with `postgres` and `pg_ctl` of that version: among `hints`, `PATH`, the usual places, then the cache. */
export async function findBinaries(major: number, hints: (string | undefined)[] = []): Promise<string | null> {
  for (const folder of new Set([...hints, ...pathFolders(), ...usualFolders(major)])) {
    const bin = folder && (await installationAt(folder, major));
    if (bin) return bin;
  }
  const cached = await findCached(join(cacheEntryOf(major), 'bin'));
  return cached && installationAt(cached, major);
}
