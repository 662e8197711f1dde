// Physical replication slots.
import { hasCode, refused } from '../errors';
import type { Connection } from '../postgres/connection';
import { type Lsn, parseLsn } from '../postgres/lsn';
import type { Version } from '../postgres/versions';

export interface Slot {
  active: boolean;
  /** The server keeps its WAL from this position's segment on. Null if it keeps none, as once it has given the slot up. */
  restart: Lsn | null;
  /** How far the server's WAL has come. */
  position: Lsn;
  /** The WAL that the server keeps for its sake. */
  heldBytes: number;
}

/** SQL for how far the WAL of a primary or a standby has come. */
export function walPosition({ sql }: Version): string {
  return `(CASE WHEN pg_is_in_recovery() THEN ${sql.replayLsn} ELSE ${sql.flushLsn} END)::text`;
}

export async function findSlot(connection: Connection, version: Version, name: string): Promise<Slot | null> {
  const [row] = await connection.rows<{ active: boolean; restart: string | null; position: string }>(
    `SELECT active, CASE WHEN to_jsonb(s) ->> 'wal_status' IS DISTINCT FROM 'lost' THEN restart_lsn::text END AS restart,
            ${walPosition(version)} AS position
     FROM pg_replication_slots s WHERE slot_name = $1 AND slot_type = 'physical'`,
    [name],
  );
  if (!row) return null;
  const [restart, position] = [row.restart === null ? null : parseLsn(row.restart), parseLsn(row.position)];
  return { active: row.active, restart, position, heldBytes: Math.max(Number(position - (restart ?? position)), 0) };
}

/** With `reserves`, it holds WAL at once, and not only from its first use. Safe to repeat. */
export async function createSlot(connection: Connection, name: string, reserves: boolean): Promise<void> {
  await connection
    .rows('SELECT pg_create_physical_replication_slot($1, $2)', [name, reserves])
    .catch((error: unknown) => {
      if (hasCode(error, '53400'))
        throw refused(
          'The server has no replication slot free.',
          'Drop one that is unused, or raise max_replication_slots and restart it.',
        );
      if (!hasCode(error, '42710')) throw error;
    });
}

/** False if there is none, or it is in use. */
export async function dropIdleSlot(connection: Connection, name: string): Promise<boolean> {
  const sql = `SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = $1 AND slot_type = 'physical' AND NOT active`;
  return (await connection.rows(sql, [name])).length > 0;
}

export function dropByHand(name: string): string {
  return `SELECT pg_drop_replication_slot('${name}')`;
}

export const TAKEN_FOR_STANDBY =
  "synchronous_standby_names would take pgtide's stream for a standby, and commits would wait for it.";
export const NAME_STANDBYS = 'Name the real standbys there, without "*".';

export async function mayBeSynchronous(connection: Connection, name: string): Promise<boolean> {
  const names = await connection.value<string>(`current_setting('synchronous_standby_names')`);
  return names.split(/[\s,()"]+/).some((other) => other === '*' || other.toLowerCase() === name);
}

/** Refuses a server on which a stream that calls itself `name` could not work, or would do harm. */
export async function requireMayStream(connection: Connection, name: string): Promise<void> {
  const { role, allowed } = await connection.row<{ role: string; allowed: boolean }>(
    'SELECT quote_ident(rolname) AS role, rolsuper OR rolreplication AS allowed FROM pg_roles WHERE rolname = current_user',
  );
  if (!allowed) {
    const hint = `As a superuser, run: ALTER ROLE ${role} REPLICATION`;
    throw refused(`The role ${role} may not stream WAL.`, hint);
  }
  if (await mayBeSynchronous(connection, name)) throw refused(TAKEN_FOR_STANDBY, NAME_STANDBYS);
}
