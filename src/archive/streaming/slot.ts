import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { connectLive } from '../../cluster/connect';
import { type Context, pgdataOf } from '../../cluster/context';
import { PgtideError } from '../../errors';
import { withConnection } from '../../postgres/connection';
import { readControl } from '../../postgres/control';
import { findPostmaster } from '../../postgres/server';
import { pollUntil } from '../../system/async';
import { dropIdleSlot, findSlot } from '../slots';

/** Also the receiver's `application_name`. */
export const SLOT = 'pgtide_streaming';

/** How long a server may take to notice that the receiver has gone. */
const RELEASED_WITHIN_MS = 3000;

/** Drops the slot if a running server has one. Where there is none, this costs no connection. */
export async function dropSlot({ cluster }: Context): Promise<boolean> {
  const pgdata = pgdataOf(cluster);
  if (!existsSync(join(pgdata, 'pg_replslot', SLOT)) || !(await findPostmaster(pgdata))) return false;
  const { version } = await readControl(pgdata);
  return withConnection(connectLive(cluster), async (connection) => {
    const isFree = async (): Promise<boolean> => !(await findSlot(connection, version, SLOT))?.active;
    if (!(await pollUntil(isFree, { timeoutMs: RELEASED_WITHIN_MS }))) {
      const hint = 'Check that only one "pgtide serve" looks after this cluster.';
      throw new PgtideError('busy', `Another process streams from the replication slot ${SLOT}.`, hint);
    }
    return dropIdleSlot(connection, SLOT);
  });
}
