import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { writeDurably } from '../system/files';
import type { Version } from './versions';

/** True while the data directory is set up for archive recovery or as a standby. */
export function isRecovering(pgdata: string): boolean {
  return ['standby.signal', 'recovery.signal', 'recovery.conf'].some((name) => existsSync(join(pgdata, name)));
}

export async function isStandby(pgdata: string): Promise<boolean> {
  const text = await readFile(join(pgdata, 'recovery.conf'), 'latin1').catch(() => '');
  return existsSync(join(pgdata, 'standby.signal')) || /^\s*standby_mode\s*=?\s*'?(on|true|yes|1)/im.test(text);
}

/** Makes the data directory a standby's, unless it is set up for recovery already. */
export async function makeStandby(pgdata: string, { recoveryConf }: Version): Promise<void> {
  if (isRecovering(pgdata)) return;
  await (recoveryConf
    ? writeDurably(join(pgdata, 'recovery.conf'), "standby_mode = 'on'\n")
    : writeDurably(join(pgdata, 'standby.signal'), ''));
}
