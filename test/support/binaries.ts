import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { unzipSync } from 'fflate';
import { cacheEntryOf, findBinaries } from '../../src/postgres/binaries';
import { run } from '../../src/system/run';
import { fillCache } from '../../src/tools/cache';
import { obtainPostgres } from '../../src/tools/postgres';

const ARCH = process.arch === 'arm64' && process.platform === 'linux' ? 'arm64v8' : 'amd64';
const ARTIFACT = `io.zonky.test.postgres:embedded-postgres-binaries-${process.platform}-${ARCH}:9.6.24`;

/** npm has no 9.6. Maven has a jar that holds it as a `.txz`. */
async function unpackFromMaven(scratch: string): Promise<string> {
  const copy = ['-B', '-q', 'dependency:copy', `-Dartifact=${ARTIFACT}`, `-DoutputDirectory=${scratch}`];
  await run('mvn', copy, { cwd: scratch });
  const jar = (await readdir(scratch)).find((name) => name.endsWith('.jar'))!;
  const files = unzipSync(await readFile(join(scratch, jar)), { filter: ({ name }) => name.endsWith('.txz') });
  const folder = join(scratch, 'postgres');
  await mkdir(folder);
  await writeFile(join(scratch, 'postgres.txz'), Object.values(files)[0]!);
  await run('tar', ['--no-same-owner', '-xJf', '../postgres.txz'], { cwd: folder });
  return folder;
}

async function obtain(major: number): Promise<string> {
  if (major !== 9.6) return obtainPostgres(major);
  return (await findBinaries(major)) ?? join(await fillCache(cacheEntryOf(major), unpackFromMaven), 'bin');
}

const known = new Map<number, Promise<string>>();

/** The folder with that version's `initdb`, `pg_ctl` and `postgres`, fetched if need be. 9.6 needs `mvn` and `xz`. */
export function postgresBin(major = 18): Promise<string> {
  if (!known.has(major)) known.set(major, obtain(major));
  return known.get(major)!;
}
