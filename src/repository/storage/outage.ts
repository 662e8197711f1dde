import { PgtideError } from '../../errors';

/** The storage has gone away, or is overloaded, and may come back with nobody's help. */
export class StorageOutage extends PgtideError {
  readonly isOutage = true;

  constructor(message: string, hint: string) {
    super('unavailable', message, hint);
  }
}

/** It goes by a property, since the S3 driver is a bundle of its own. */
export function isOutage(error: unknown): boolean {
  return (error as Partial<StorageOutage> | undefined)?.isOutage === true;
}

/** The WAL agent's last words after an outage. Text is all that it can leave. */
export const AFTER_OUTAGE = 'PostgreSQL keeps the file, and tries again by itself.';
