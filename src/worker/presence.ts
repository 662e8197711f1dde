import { join } from 'node:path';
import { queueOf } from '../config/fleet';
import type { Config } from '../config/types';
import { type Lock, lockHolder, tryLock } from '../system/lock';
import { stateFolder } from '../system/state';

/** The id of the `serve` that runs this configuration on this host, if one does. */
export function servingProcess(config: Config): Promise<number | null> {
  return lockHolder(join(config.state, 'serving', queueOf(config)));
}

export async function claimServing(config: Config): Promise<Lock | null> {
  return tryLock(await stateFolder(config.state, 'serving', queueOf(config)));
}
