import { posix } from 'node:path';
import { damaged } from '../damaged';

export function requireInside(key: string): string {
  if (key.split('/').includes('..')) throw damaged(key, 'its name climbs out of the repository');
  return key;
}

/** `a/b/c` lies in `a` and `a/b`. */
export function foldersOf(key: string): string[] {
  const folder = posix.dirname(key);
  return folder === '.' ? [] : [...foldersOf(folder), folder];
}
