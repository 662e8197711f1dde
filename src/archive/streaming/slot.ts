import type { Connection } from '../../postgres/connection';
import { parseLsn } from '../../postgres/lsn';
import type { Version } from '../../postgres/versions';

export const SLOT = 'pgtide_streaming';

export interface Slot {
  active: boolean;
  /** The WAL that the server keeps for its sake. */
  heldBytes: number;
}

export async function findSlot(connection: Connection, { sql }: Version): Promise<Slot | null> {
  const [row] = await connection.rows<{ active: boolean; restart: string | null; position: string }>(
    `SELECT active, restart_lsn::text AS restart,
            (CASE WHEN pg_is_in_recovery() THEN ${sql.replayLsn} ELSE ${sql.flushLsn} END)::text AS position
     FROM pg_replication_slots WHERE slot_name = $1`,
    [SLOT],
  );
  if (!row) return null;
  const { active, restart, position } = row;
  return { active, heldBytes: Math.max(Number(parseLsn(position) - parseLsn(restart ?? position)), 0) };
}
