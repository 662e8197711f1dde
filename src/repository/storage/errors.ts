import { PgtideError } from '../../errors';
import { WHEN_FULL } from '../../text/storage-full';

/** The storage has gone away, or is overloaded, and may come back with nobody's help. */
export class StorageOutage extends PgtideError {
  readonly isOutage = true;

  constructor(message: string, hint: string) {
    super('unavailable', message, hint);
  }
}

/** It goes by a property, since each driver is a bundle of its own. */
export function isOutage(error: unknown): boolean {
  return (error as Partial<StorageOutage> | undefined)?.isOutage === true;
}

/** The WAL agent's last words after an outage. Text is all that it can leave. */
export const AFTER_OUTAGE = 'PostgreSQL keeps the file, and tries again by itself.';

/** A write failed for lack of room. */
export class StorageFull extends PgtideError {
  readonly isFull = true;

  constructor(message: string) {
    super('unavailable', message, WHEN_FULL);
  }
}

/** False if there was no room for `write`. It goes by a property, since each driver is a bundle of its own. */
export function ifSpace(write: Promise<unknown>): Promise<boolean> {
  return write.then(
    () => true,
    (error: unknown) => ((error as Partial<StorageFull>).isFull ? false : Promise.reject(error as Error)),
  );
}

/** The store knows the credentials, and forbids the request. */
export class StorageDenied extends PgtideError {
  constructor(message: string, hint?: string) {
    super('unavailable', message, hint);
  }
}

/** It goes by the code of damage, so that another backup or the second repository is used in the object's place. */
export class ColdObject extends PgtideError {
  readonly isCold = true;

  /** `command` is the store's own for bringing an object back. */
  constructor(object: string, command: string) {
    const message = `${object} is in a cold storage class, and cannot be read until it has been brought back with ${command}.`;
    super('damaged', message, 'That can take hours. Then try again.');
  }
}

export function isCold(error: unknown): boolean {
  return (error as Partial<ColdObject> | undefined)?.isCold === true;
}
