import { closeSync, fstatSync, openSync, readSync, statSync } from 'node:fs';
import { hasCode, messageOf, PgtideError } from '../errors';
import { formatBytes } from '../text/format';
import { ownUserName } from '../system/user';
import { decodeAnyText, plainText } from './decode';

/** A kind of file that users name. */
export interface FileKind {
  /** As in "Could not read the configuration in …". */
  what: string;
  /** In bytes. */
  limit?: number;
  /** For a file that is not there. */
  ifAbsent?: string;
}

const USUAL_LIMIT = 1e6;
const CHUNK = 2 ** 16;

/** Null past the limit. A pipe or a device does not tell its size, so it is read that far. */
function readUpTo(path: string, limit: number): Buffer | null {
  const fd = openSync(path, 'r');
  try {
    if (fstatSync(fd).size > limit) return null;
    const chunks: Buffer[] = [];
    for (let total = 0; total <= limit; total += chunks.at(-1)!.length) {
      const chunk = Buffer.allocUnsafe(CHUNK);
      const length = readSync(fd, chunk);
      if (length === 0) return Buffer.concat(chunks);
      chunks.push(chunk.subarray(0, length));
    }
    return null;
  } finally {
    closeSync(fd);
  }
}

function whoMayRead(path: string): { why: string; hint: string } {
  const user = ownUserName() ?? `with id ${process.getuid?.()}`;
  const hint = `Run pgtide with sudo, or let the user ${user} read it. Files that PostgreSQL needs must be open to its own user.`;
  try {
    const { uid } = statSync(path);
    return { why: `it belongs to ${uid === 0 ? 'root' : `user id ${uid}`}, and is closed to the user ${user}`, hint };
  } catch {
    return { why: `a folder above it is closed to the user ${user}`, hint };
  }
}

/** The one way to read a file that a user has named. Errors name the cause, and never the content. */
export function readUserFile(path: string, { what, limit = USUAL_LIMIT, ifAbsent }: FileKind): Buffer {
  const refusal = (why: string, hint = 'Check that this is the file that you meant.'): PgtideError =>
    new PgtideError('config', `Could not read ${what} in ${path}: ${why}.`, hint);
  let bytes: Buffer | null;
  try {
    bytes = readUpTo(path, limit);
  } catch (error) {
    if (hasCode(error, 'ENOENT'))
      throw new PgtideError('config', `Could not read ${what}: ${path} does not exist.`, ifAbsent ?? 'Check the path.');
    if (hasCode(error, 'EISDIR')) throw refusal('that is a folder', 'Name the file itself.');
    if (!hasCode(error, 'EACCES')) throw refusal(messageOf(error));
    const { why, hint } = whoMayRead(path);
    throw refusal(why, hint);
  }
  if (bytes) return bytes;
  throw refusal(`the file is larger than the limit of ${formatBytes(limit)}`);
}

/** For a file whose meaning lies in ASCII, so that a comment in an old code page does no harm. */
export function readUserText(path: string, kind: FileKind): string {
  return plainText(decodeAnyText(readUserFile(path, kind)));
}
