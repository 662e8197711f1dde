import { lstat, readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { type PgtideError, refused } from '../../errors';
import { isClusterData } from '../../postgres/data-files';
import { mapLimited } from '../../system/async';
import { isMountPoint, mayWriteTo } from '../../system/disk';
import { namesIn, unlessAbsent } from '../../system/files';
import { ownUserName } from '../../system/user';
import { shellQuote } from '../../text/format';
import { entriesOf } from '../files/set-aside';
import type { Journal } from '../journal';
import { requireWritable } from '../preflight/destination';

export function notOurs(path: string, verb: string): PgtideError {
  return refused(
    `The recovery could not ${verb} ${path}, since the user who runs PostgreSQL has no right to.`,
    `Run: chown -R ${shellQuote(ownUserName() ?? 'postgres')} ${shellQuote(path)} && chmod -R u+rwX ${shellQuote(path)}`,
  );
}

/** A delta writes into the files that are there, and sets their modes. */
async function requireOwned(path: string): Promise<void> {
  const status = await unlessAbsent(lstat(path));
  if (!status || status.isSymbolicLink()) return;
  if (status.uid !== process.getuid?.()) throw notOurs(path, 'overwrite');
  const names = status.isDirectory() ? ((await unlessAbsent(readdir(path))) ?? []) : [];
  const below = names.filter((name) => name !== 'lost+found');
  await mapLimited(below, 16, (name) => requireOwned(join(path, name)));
}

/** Throws unless all that the recovery moves or overwrites can be. Changes nothing. */
export async function requireMovable({ pgdata, tablespaces, moves, request, plan }: Journal): Promise<void> {
  for (const move of moves.filter(({ state }) => state !== 'done')) {
    const names = await entriesOf(move, move.from);
    if (names.length > 0) await Promise.all([move.from, move.to].map(requireWritable));
    for (const path of names.map((name) => join(move.from, name))) {
      // Moving a folder rewrites its entry for "..".
      if (!(await unlessAbsent(lstat(path)))?.isDirectory()) continue;
      if (!(await mayWriteTo(path))) throw notOurs(path, 'move');
      if (await isMountPoint(path))
        throw refused(
          `${path} is a mount point, and cannot be set aside.`,
          'Use --delta, or recover a copy with --to.',
        );
    }
  }
  if (!request.delta) return;
  const spaces = plan.backup.tablespaces.map(({ oid, folder }) => join(tablespaces[oid] ?? '', folder));
  const own = (await namesIn(pgdata)).filter(isClusterData).map((name) => join(pgdata, name));
  for (const path of [...own, ...spaces]) await requireOwned(path);
}
