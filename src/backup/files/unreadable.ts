import { hasCode, messageOf, PgtideError } from '../../errors';
import { printable } from '../../text/format';

/** Explains a failed system call on the cluster's files. Any other error is given back as it is. */
export function unreadable(error: unknown, path: string): unknown {
  if (!(error as NodeJS.ErrnoException | undefined)?.syscall) return error;
  const message = printable(`Could not read ${path}: ${messageOf(error)}`);
  return hasCode(error, 'EACCES', 'EPERM')
    ? new PgtideError(
        'failed',
        message,
        'Let the user who runs PostgreSQL read it, or move it out of the data directory.',
      )
    : new PgtideError('unavailable', message, 'Check that the disk is mounted and healthy.');
}
