import { createHash, randomBytes, scrypt } from 'node:crypto';
import * as z from 'zod';
import { isPgtideError, PgtideError } from '../errors';
import { seal, unseal } from './cipher';
import type { Storage } from './storage/storage';
import { decodeRecord, encodeRecord } from './store';

const COST = { N: 2 ** 15, r: 8, p: 3 } as const;
const KEY_FILE = /^keys\/\d{6}\.json$/;
/** It is the only one until the passphrase is changed. */
export const FIRST_KEY_FILE = 'keys/000001.json';
const PLACE = { object: 'keys', index: 0 };

// The bounds keep a changed file from taking all memory.
const schema = z.object({
  kdf: z.literal('scrypt'),
  N: z.literal([2 ** 15, 2 ** 16, 2 ** 17, 2 ** 18]),
  r: z.literal(8),
  p: z.number().int().min(1).max(16),
  salt: z.hex(),
  wrapped: z.hex(),
});
type Wrapping = z.infer<typeof schema>;

const derived = new Map<string, Promise<string>>();

function derive(passphrase: string, { N, r, p, salt }: Omit<Wrapping, 'kdf' | 'wrapped'>): Promise<string> {
  const name = createHash('sha256')
    .update(JSON.stringify([passphrase, N, r, p, salt]))
    .digest('hex');
  const key =
    derived.get(name) ??
    new Promise<string>((resolve, reject) => {
      const options = { N, r, p, maxmem: 256 * N * r };
      scrypt(passphrase.normalize('NFC'), Buffer.from(salt, 'hex'), 32, options, (error, bytes) => {
        if (!error) return resolve(bytes.toString('hex'));
        derived.delete(name);
        reject(error);
      });
    });
  derived.set(name, key);
  return key;
}

export function newKey(): string {
  return randomBytes(32).toString('hex');
}

/** Newest first. There is more than one only while a passphrase is being changed. */
export async function keyFiles(storage: Storage): Promise<string[]> {
  const names = (await storage.list('keys/')).map(({ key }) => key);
  return names
    .filter((name) => KEY_FILE.test(name))
    .sort()
    .reverse();
}

/** Stores `key`, wrapped, as the file after `newest`. Of several that race for that name, one wins. */
export async function addKeyFile(storage: Storage, key: string, passphrase: string, newest?: string): Promise<string> {
  const name = `keys/${String(Number(newest?.replace(/\D/g, '') ?? 0) + 1).padStart(6, '0')}.json`;
  const cost = { ...COST, salt: randomBytes(16).toString('hex') };
  const wrapped = seal(await derive(passphrase, cost), PLACE, Buffer.from(key, 'hex')).toString('hex');
  await storage.create(name, encodeRecord({ kdf: 'scrypt', ...cost, wrapped }));
  return name;
}

/** Null if the file is gone, or the passphrase is not the one that it was made with. */
export async function openKeyFile(storage: Storage, name: string, passphrase: string): Promise<string | null> {
  const bytes = await storage.read(name);
  if (!bytes) return null;
  const wrapping = decodeRecord(bytes, name, (value) => schema.parse(value));
  const wrappingKey = await derive(passphrase, wrapping);
  try {
    return unseal(wrappingKey, PLACE, Buffer.from(wrapping.wrapped, 'hex')).toString('hex');
  } catch {
    return null;
  }
}

/** The repository key, from the newest file that one of the passphrases opens. */
export async function unlockKey(storage: Storage, ...passphrases: string[]): Promise<string> {
  const names = await keyFiles(storage);
  let problem = names.length === 0 ? `${storage.place} is encrypted, but its keys folder is empty.` : null;
  for (const name of names) {
    try {
      for (const passphrase of passphrases) {
        const key = await openKeyFile(storage, name, passphrase);
        if (key) return key;
      }
    } catch (error) {
      if (!isPgtideError(error, 'damaged')) throw error;
      problem = error.message;
    }
  }
  if (problem) {
    const hint =
      'Put the keys folder back from the second repository or another copy. If "pgtide init" was interrupted, run it again.';
    throw new PgtideError('damaged', problem, hint);
  }
  throw new PgtideError(
    'config',
    `The passphrase does not open the repository ${storage.place}.`,
    'Give the passphrase or key file that was last set for it. Nothing else can read these backups.',
  );
}
