import { userInfo } from 'node:os';

/** Undefined for a user id that has no name, as in some containers. */
export function ownUserName(): string | undefined {
  try {
    return userInfo().username;
  } catch {
    return undefined;
  }
}
