// Each member has a journal, a lease and a pin of its own, so its share in a group's recovery has its own id.
import { shortHash } from '../../system/hash';

const SUFFIX = /-m[0-9a-f]{6}$/;

export function isMemberId(id: string): boolean {
  return SUFFIX.test(id);
}

export function groupId(id: string): string {
  return id.replace(SUFFIX, '');
}

/** `id` is that of the whole recovery, or of any member's share. */
export function memberId(id: string, member: string): string {
  return `${groupId(id)}-m${shortHash(member, 6)}`;
}
