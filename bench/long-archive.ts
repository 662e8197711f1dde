// A year of WAL against a day's, at a segment a minute. Empty files stand in for the segments, since they are only listed.
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { decodeRecord, encodeRecord } from '../src/repository/store';
import { waitFor } from '../test/support/postgres';
import type { Case, Sample } from './cases';
import { type Stage, timed } from './stage';
import { memoryOfFamily } from './usage';

const hex = (value: number) => value.toString(16).toUpperCase().padStart(8, '0');
const FOLDERS = { year: 2053, day: 6 };
/** Newest first. The cluster's own WAL begins where they end. */
const PAST = Array.from({ length: FOLDERS.year }, (_, index) => `00000001${hex(0x1000 - 1 - index)}`);
const OLD_BACKUP = '20000101T000000Z-0000';

async function prepare(stage: Stage): Promise<void> {
  await stage.archiveTo('pgtide');
  await stage.site.ok('backup', '--full');
  for (const folder of existsSync(stage.path('past')) ? [] : PAST) {
    mkdirSync(stage.path('past', folder), { recursive: true });
    for (let segment = 0; segment < 256; segment++)
      writeFileSync(stage.path('past', folder, `${folder}${hex(segment)}.zst`), '');
  }
}

/** The record of a backup at the start of the past, so that all of it lies within what can be recovered. */
async function writeOldBackup({ site }: Stage, folder: string): Promise<string> {
  const { id } = (await site.json('list')).backups.at(-1);
  const [newest, path] = await Promise.all([id, OLD_BACKUP].map((name) => site.stored('backups', name, 'backup.json')));
  const [lsn, at] = [`${folder.slice(8).replace(/^0+/, '')}/28`, '2000-01-01T00:00:00.000Z'];
  const old = { id: OLD_BACKUP, full: OLD_BACKUP, startLsn: lsn, stopLsn: lsn, startedAt: at, stoppedAt: at };
  mkdirSync(dirname(path!));
  writeFileSync(
    path!,
    encodeRecord({ ...decodeRecord(readFileSync(newest!), newest!, (value) => value as object), ...old }),
  );
  return dirname(path!);
}

/** Nothing is remembered of the archive from an earlier run. */
async function measure(stage: Stage, length: keyof typeof FOLDERS, args: string[], expected: RegExp): Promise<Sample> {
  const { site } = stage;
  const [wal, folders] = [await site.stored('wal'), PAST.slice(0, FOLDERS[length])];
  const oldBackup = await writeOldBackup(stage, folders.at(-1)!);
  for (const folder of folders) renameSync(stage.path('past', folder), join(wal, folder));
  rmSync(join(site.server.pgdata, 'pgtide/full-folders.json'), { force: true });
  let memory = 0;
  const seconds = await timed(async () => {
    const { child, output } = site.start(args);
    await waitFor('the command to end', () => {
      memory = Math.max(memory, memoryOfFamily(child.pid!));
      return output.code !== null;
    });
    if (!expected.test(output.stdout)) throw new Error(output.stdout + output.stderr);
  });
  for (const folder of folders) renameSync(join(wal, folder), stage.path('past', folder));
  rmSync(oldBackup, { recursive: true });
  return [seconds, memory];
}

function both(title: string, args: string[], expected: RegExp): Case {
  return {
    title: `${title}, and the command's memory, with 525,568 segments and with 1,536`,
    prepare,
    tools: {
      year: (stage) => measure(stage, 'year', args, expected),
      day: (stage) => measure(stage, 'day', args, expected),
    },
  };
}

export const LONG_PLAN = both('A plan', ['restore', '--immediate', '--dry-run'], /This was a dry run/);
export const LONG_STATUS = both('Status', ['status'], /2000-01-01/);
