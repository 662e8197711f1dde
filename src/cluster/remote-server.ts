import type { Connection } from '../postgres/connection';
import { type Lsn, parseLsn } from '../postgres/lsn';
import { versionOf } from '../postgres/versions';
import type { WalFormat } from '../postgres/wal/types';

/** What `pg_control` would say, as any role may ask for it. */
export interface RemoteServer {
  system: WalFormat;
  catalogVersion: number;
  redo: Lsn;
  isStandby: boolean;
}

export async function describeServer(connection: Connection): Promise<RemoteServer> {
  const row = await connection.row<{
    id: string;
    catalog: number;
    size: number;
    number: number;
    standby: boolean;
    checkpoint: Record<string, string>;
  }>(
    `SELECT system_identifier::text AS id, catalog_version_no AS catalog, bytes_per_wal_segment AS size,
            current_setting('server_version_num')::int AS number, pg_is_in_recovery() AS standby, to_json(c) AS checkpoint
     FROM pg_control_system(), pg_control_init(), pg_control_checkpoint() c`,
  );
  const { major } = versionOf(
    row.number < 100_000 ? Number(`9.${Math.floor(row.number / 100) % 100}`) : Math.floor(row.number / 10_000),
  );
  return {
    // The server shows the identifier as a signed number.
    system: { major, systemId: BigInt.asUintN(64, BigInt(row.id)).toString(), segmentSize: row.size },
    catalogVersion: row.catalog,
    redo: parseLsn(row.checkpoint.redo_lsn ?? row.checkpoint.redo_location!),
    isStandby: row.standby,
  };
}
