import { existsSync } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { type PgtideError, refused } from '../../errors';
import { tablespaceOf } from '../../repository/backup-format/paths';
import type { OpenBackup } from '../../repository/read-backup/read';
import { diskOf, mayWriteTo, sizeOf } from '../../system/disk';
import { namesIn } from '../../system/files';
import { shellQuote } from '../../text/format';
import { isPartial, pathsLeftOutOf } from '../files/left-out';
import { requireRoom } from '../files/room';
import type { Journal } from '../journal';
import type { Plan } from '../plan/types';
import type { RecoveryRequest } from '../request';

/** The real locations of a cluster's tablespaces. */
export async function tablespacesOf(pgdata: string): Promise<string[]> {
  const links = await namesIn(join(pgdata, 'pg_tblspc')).catch(() => []);
  const targets = await Promise.all(links.map((oid) => realpath(join(pgdata, 'pg_tblspc', oid)).catch(() => null)));
  return targets.filter((target) => target !== null);
}

export async function requireWritable(folder: string): Promise<void> {
  let existing = folder;
  while (!existsSync(existing)) existing = dirname(existing);
  if (await mayWriteTo(existing)) return;
  throw refused(
    `The user who runs PostgreSQL may not write to ${existing}.`,
    `Create ${folder} and give it to that user.`,
  );
}

/** Where each tablespace goes. Unless told otherwise, a copy's go inside the copy and a cluster's where they were. Pure. */
export function placeTablespaces(plan: Plan, request: RecoveryRequest): Record<number, string> {
  const { copy, tablespaces: mapping = {} } = request;
  const known = [
    ...plan.backup.tablespaces.map(({ location }) => location),
    ...plan.newTablespaces.map(({ path }) => path),
  ];
  for (const old of Object.keys(mapping)) {
    if (known.includes(old)) continue;
    throw refused(
      `No tablespace of this recovery lies at ${old}.`,
      known.length > 0 ? `They lie at: ${known.join(', ')}.` : 'It has none.',
    );
  }
  // A partial copy is not handed the records that make them.
  const replayed = isPartial(copy?.scratch) ? [] : plan.newTablespaces;
  for (const { path, lsn } of replayed) {
    if ((mapping[path] ?? (copy ? null : path)) === path) continue;
    throw refused(
      `A tablespace was created at ${path} after backup ${plan.backup.id}, and PostgreSQL would replay that at the same path.`,
      `Take a new backup, or stop before it with --lsn ${lsn} --exclusive.\nOn a machine where nothing else uses that path, ` +
        `allow it with --tablespace ${shellQuote(`${path}=${path}`)}.`,
    );
  }
  const placeOf = (oid: number, location: string): [number, string] => [
    oid,
    mapping[location] ?? (copy ? join(copy.to, 'tablespaces', String(oid)) : location),
  ];
  return Object.fromEntries([
    ...plan.backup.tablespaces.map(({ oid, location }) => placeOf(oid, location)),
    ...plan.newTablespaces.map(({ oid, path }) => placeOf(oid, path)),
  ]);
}

export function inUse(location: string): PgtideError {
  return refused(`${location} holds another cluster's tablespace.`, 'Name an empty folder with --tablespace OLD=NEW.');
}

/** The size of the backup's files that a partial copy does without. */
export async function bytesLeftOut({ copy }: RecoveryRequest, backup: OpenBackup): Promise<number> {
  const isLeftOut = pathsLeftOutOf(copy?.scratch);
  const files = isPartial(copy?.scratch) ? await backup.files() : [];
  return files.reduce((sum, { path, size }) => sum + (isLeftOut(path) ? size : 0), 0);
}

/** `growth` is how much each file adds; without it, that is all of the backup's. */
export async function requireDiskSpace(
  journal: Journal,
  backup: OpenBackup,
  growth?: { path: string; size: number }[],
): Promise<void> {
  const { plan, pgdata, tablespaces, request, moves } = journal;
  // What the folders hold now will be overwritten or removed, so its room counts as free.
  const reuses = request.delta || moves.some(({ state }) => state === 'done');
  const needs = new Map([[pgdata, plan.diskBytes]]);
  const add = (folder: string, bytes: number): void => void needs.set(folder, (needs.get(folder) ?? 0) + bytes);
  const isLeftOut = pathsLeftOutOf(request.copy?.scratch);
  for (const { path, size } of growth ?? (plan.backup.tablespaces.length > 0 ? await backup.files('pg_tblspc/') : [])) {
    if (isLeftOut(path)) continue;
    add(pgdata, -size);
    add(tablespaces[tablespaceOf(path)] ?? pgdata, size);
  }
  for (const [folder, bytes] of reuses ? needs : [])
    if (bytes > (await diskOf(folder)).freeBytes) add(folder, -(await sizeOf(folder)));
  const hint =
    'Free some space ("pgtide accept" removes the old data of earlier recoveries), or use --to with another disk. ' +
    (request.rewind
      ? 'In place, --delta needs less, but cannot be rolled back.'
      : 'In place, --rewind needs room only for what has changed since the backup.');
  await requireRoom('recovery', needs, hint);
}
