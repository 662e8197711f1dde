import { createCipheriv, createDecipheriv, createHmac, randomBytes } from 'node:crypto';
import { damaged } from './damaged';

const NONCE = 12;
const TAG = 16;

/** The repository key in hex, or null when the repository is not encrypted. Plain text, so that threads can take it. */
export type RepositoryKey = string | null;

/** Where sealed bytes belong: the object's key below the cluster's folder, and their number within that object. */
export interface Place {
  object: string;
  index: number;
}

function objectKey(key: string, { object }: Place): Buffer {
  return createHmac('sha256', Buffer.from(key, 'hex')).update(object).digest();
}

/** AES-256-GCM under a key of the object's own: nonce, ciphertext, tag. Without a key, the bytes themselves. */
export function seal(key: RepositoryKey, place: Place, plain: Buffer): Buffer {
  if (key === null) return plain;
  const nonce = randomBytes(NONCE);
  const cipher = createCipheriv('aes-256-gcm', objectKey(key, place), nonce).setAAD(Buffer.from(String(place.index)));
  return Buffer.concat([nonce, cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
}

export function unseal(key: RepositoryKey, place: Place, sealed: Buffer): Buffer {
  if (key === null) return sealed;
  if (sealed.length < NONCE + TAG) throw damaged(place.object, 'it is cut short');
  const decipher = createDecipheriv('aes-256-gcm', objectKey(key, place), sealed.subarray(0, NONCE));
  decipher.setAAD(Buffer.from(String(place.index))).setAuthTag(sealed.subarray(-TAG));
  const plain = decipher.update(sealed.subarray(NONCE, -TAG));
  try {
    decipher.final();
  } catch {
    throw damaged(place.object, 'it fails authentication, so it was changed or moved');
  }
  return plain;
}
