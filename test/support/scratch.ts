import { chmodSync, chownSync, mkdtempSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { unprivilegedUser } from '../../src/tools/user';

const user = unprivilegedUser();

/** Options that make `spawn` and its kin run a program as the user that test servers run as. */
export const asServerUser: { cwd: string; uid?: number; gid?: number } = user
  ? { cwd: '/', uid: user.uid, gid: user.gid }
  : { cwd: '/' };

/** Hands a file or folder to the server's user. */
export function giveToServerUser(path: string): void {
  if (user) chownSync(path, user.uid, user.gid);
}

/** A new folder that the server's user owns; the caller removes it. Not under TMPDIR, which may be long or private. */
export function scratchFolder(): string {
  const folder = mkdtempSync(join(realpathSync(process.env.PGTIDE_TEST_SCRATCH ?? '/tmp'), 'pgtide-test-'));
  chmodSync(folder, 0o755);
  giveToServerUser(folder);
  return folder;
}
