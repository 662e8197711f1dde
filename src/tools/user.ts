import { spawnSync } from 'node:child_process';
import { PgtideError } from '../errors';

export interface SystemUser {
  name: string;
  uid: number;
  gid: number;
}

function idOf(flag: '-u' | '-g', name: string): number | null {
  const { status, stdout } = spawnSync('id', [flag, name], { encoding: 'utf8' });
  // macOS gives nobody the id -2.
  return status === 0 ? Number(stdout) | 0 : null;
}

/** Who runs a disposable server, since PostgreSQL refuses root: postgres, or else nobody. Null unless we are root. */
export function unprivilegedUser(): SystemUser | null {
  if (process.getuid?.() !== 0) return null;
  for (const name of ['postgres', 'nobody']) {
    const uid = idOf('-u', name);
    const gid = uid ? idOf('-g', name) : null;
    if (uid && gid !== null) return { name, uid, gid };
  }
  throw new PgtideError(
    'failed',
    'PostgreSQL does not run as root, and this machine has no user named postgres or nobody.',
    'Create one of them, or run this as an ordinary user.',
  );
}
