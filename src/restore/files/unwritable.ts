import { hasCode, messageOf, PgtideError } from '../../errors';
import { printable } from '../../text/format';

/** Explains a failed system call on the restore's target. Any other error is given back as it is. */
export function unwritable(error: unknown, path: string): unknown {
  if (!(error as NodeJS.ErrnoException | undefined)?.syscall) return error;
  const hint = hasCode(error, 'ENOSPC', 'EDQUOT')
    ? 'Free some space there, and restore again.'
    : 'Check that the disk is healthy, and that the folder belongs to the user who runs PostgreSQL.';
  return new PgtideError('unavailable', printable(`Could not restore ${path}: ${messageOf(error)}`), hint);
}
