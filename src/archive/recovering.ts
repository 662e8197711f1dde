import { existsSync } from 'node:fs';
import { join } from 'node:path';

/** True while the data directory is set up for archive recovery or as a standby. */
export function isRecovering(pgdata: string): boolean {
  return ['standby.signal', 'recovery.signal', 'recovery.conf'].some((name) => existsSync(join(pgdata, name)));
}
