// A fence is a line in postgresql.auto.conf with which PostgreSQL refuses to start, whoever starts it. It lies with the
// data, so it outlasts a reboot, a Patroni that is resumed by hand, and the loss of Patroni's configuration store.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { unlessAbsent, writeDurably } from '../../system/files';
import { AUTO_CONF } from '../settings/config-files';

/** The server's log names it. */
const FENCE = "pgtide_has_fenced_this_member = 'until pgtide restore, accept or rollback has ended'\n";

export function withoutFence(bytes: Buffer): Buffer {
  return Buffer.from(bytes.toString('latin1').replaceAll(FENCE, ''), 'latin1');
}

/** A folder that holds no cluster needs none. */
export async function fence(pgdata: string): Promise<void> {
  if (!(await unlessAbsent(readFile(join(pgdata, 'PG_VERSION'))))) return;
  const present = (await unlessAbsent(readFile(join(pgdata, AUTO_CONF)))) ?? Buffer.alloc(0);
  if (!present.includes(FENCE))
    await writeDurably(join(pgdata, AUTO_CONF), Buffer.concat([Buffer.from(FENCE), present]));
}

export async function isFenced(pgdata: string): Promise<boolean> {
  return (await unlessAbsent(readFile(join(pgdata, AUTO_CONF))))?.includes(FENCE) ?? false;
}

export async function liftFence(pgdata: string): Promise<void> {
  const present = await unlessAbsent(readFile(join(pgdata, AUTO_CONF)));
  if (present?.includes(FENCE)) await writeDurably(join(pgdata, AUTO_CONF), withoutFence(present));
}
